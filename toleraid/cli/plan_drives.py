"""Between `plan` and real arrays: the drives at hand, what can be made of them, and the commands for it."""

import glob
import os
import shlex
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from toleraid.advisor.plan.choices import WIDEST_SCHEME, Scheme
from toleraid.advisor.plan.layouts import Layout
from toleraid.advisor.plan.study import Product
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size, parse_size
from toleraid.daemon.storage.udev import describe
from toleraid.engine import Settings
from toleraid.ondisk import geometry

from .arguments import parsed
from .report import fetch_status

MOST_DRIVES = 2048

_CHUNK_BYTES = 64 * geometry.KIB


@dataclass(frozen=True)
class Stock:
    size_bytes: int
    usable_bytes: int
    """Of each drive, less its metadata."""
    devices: list[str]
    name: str
    """For the new array."""
    models: list[str]
    current: Layout | None
    warnings: list[str]

    @property
    def count(self) -> int:
        return len(self.devices)


def product() -> Product:
    """Geometry is asked, so that its limits are stated once."""
    schemes = set()
    for members in range(1, WIDEST_SCHEME + 1):
        for parity in range(members):
            with suppress(geometry.GeometryError):
                _geometry(members, parity, 1 << 30)
                schemes.add(Scheme(members - parity, parity))
    return Product(schemes, Settings().max_lagging)


def find_stock(
    array: str | None, count: int | None, size: str | None, devices: list[str], name: str | None
) -> Stock:
    """What is typed overrides what ARRAY has."""
    status = None if array is None else fetch_status(locate(array))
    current = None if status is None else _layout_of(status)
    if paths := _expanded(devices):
        if count not in (None, len(paths)):
            raise UsageError(f"--drives is {count}, but --device names {len(paths)}.")
        count = len(paths)
    elif count is None and current:
        count = current.arrays[0][0].width + current.spares
    fewest = min(scheme.width for scheme in product().schemes)
    if count is None or not fewest <= count <= MOST_DRIVES:
        raise UsageError(f"A plan takes {fewest} to {MOST_DRIVES} drives, not {count}.")

    warnings = []
    if size is not None:
        size_bytes = parsed("--size", parse_size, size)
        try:
            usable_bytes = _geometry(fewest, 1, size_bytes).data_bytes
        except geometry.GeometryError as error:
            raise UsageError(f"--size: {error} Give a unit, as in 8t.") from None
        if size.strip().lower().endswith("tb"):
            labelled = format_size(size_bytes * (1000 / 1024) ** 4)
            warnings.append(
                f"Sizes are binary: this is {format_size(size_bytes)}. A {size} drive has {labelled}."
            )
    elif status:
        size_bytes = usable_bytes = status["size_bytes"] // status["data"]
    else:
        raise UsageError("Give the size of each drive, as in --size 8t.")

    if name is None:
        name = f"new-{status['name']}" if status else "tank"
    locate(name)
    return Stock(
        size_bytes,
        usable_bytes,
        paths or [f"DRIVE{number}" for number in range(1, count + 1)],
        name,
        _models_of(status) if status else [],
        current if size is None else None,
        warnings,
    )


def commands_for(layout: Layout, stock: Stock) -> dict[str, list[str]]:
    schemes = [scheme for scheme, count in layout.arrays for _ in range(count)]
    stem, suffix = (
        (stock.name[:-5], stock.name[-5:]) if stock.name.lower().endswith(".toml") else (stock.name, "")
    )
    devices = iter(stock.devices)
    create, add = [], []
    for number, scheme in enumerate(schemes, 1):
        name = f"{stem}{number}{suffix}" if len(schemes) > 1 else stock.name
        create.append(
            _command("create", [name, *islice(devices, scheme.width)], "--parity", str(scheme.parity))
        )
        add += [_command("add", [name, spare]) for spare in islice(devices, layout.spares)]
    return {"create_commands": create, "spare_commands": add}


def _command(verb: str, operands: list[str], *options: str) -> str:
    if any(operand.startswith("-") for operand in operands):
        return shlex.join(["toleraid", verb, *options, "--", *operands])
    return shlex.join(["toleraid", verb, *operands, *options])


def _geometry(members: int, parity: int, member_bytes: int) -> geometry.Geometry:
    return geometry.Geometry.plan(members, parity, _CHUNK_BYTES, geometry.Layout.ROTATING, member_bytes)


def _expanded(patterns: list[str]) -> list[str]:
    paths: dict[str, str] = {}
    for pattern in patterns:
        if not (found := [pattern] if os.path.lexists(pattern) else sorted(glob.glob(pattern))):
            raise UsageError(f"--device: nothing is found at {pattern}.")
        for path in found:
            if (real := os.path.realpath(path)) in paths:
                raise UsageError(f"--device: {paths[real]} and {path} are the same drive.")
            paths[real] = path
    return list(paths.values())


def _layout_of(status: Message) -> Layout:
    spares = sum(member["state"] == "spare" for member in status["members"])
    return Layout(((Scheme(status["data"], status["parity"]), 1),), spares)


def _models_of(status: Message) -> list[str]:
    """Only a daemon's status describes the drives. A missing member's path may be another drive's by now."""
    present = [member for member in status["members"] if member["path"] and member["state"] != "missing"]
    drives = [member.get("drive") or describe(member["path"]) for member in present]
    return [drive["model"] for drive in drives if drive and drive["model"]]
