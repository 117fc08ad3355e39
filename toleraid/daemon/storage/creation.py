"""Making an array. Every refusal comes before the first write to a drive, and leaves no file behind."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
from uuid import UUID, uuid4

from toleraid.drives import Handle
from toleraid.ondisk import Consistency, Geometry, GeometryError, Layout, first_superblocks, initial_writes

from ..common.errors import OperatorError, UsageError
from ..common.location import Location, absolute
from ..common.text import format_size
from ..config.file import check_storable, sync_folder, write_new
from .metadata import erase_superblocks, reserve_metadata, write_durably
from .names import stable_name
from .overwrite import check_distinct, check_expendable, claim, contents, erase
from .zero_check import find_unclean

_ROOMY_MEMBER_BYTES = 1 << 30
_TOLERATED_WASTE = 0.01


@dataclass(frozen=True)
class CreateOptions:
    parity: int
    chunk_bytes: int
    layout: Layout
    expansion: int
    consistency: Consistency
    new_file_bytes: int | None
    assume_clean: bool
    force: bool


class Created(NamedTuple):
    uuid: UUID
    geometry: Geometry
    members: list[str]
    warnings: list[str]


def create_array(location: Location, devices: Sequence[str], options: CreateOptions) -> Created:
    plan = partial(
        Geometry.plan,
        len(devices),
        options.parity,
        options.chunk_bytes,
        options.layout,
        expansion=options.expansion,
    )
    try:
        plan(_ROOMY_MEMBER_BYTES if options.new_file_bytes is None else options.new_file_bytes)
    except GeometryError as error:
        raise UsageError(f"{error} Nothing was written.") from None

    paths = [stable_name(absolute(device)) for device in devices]
    array = uuid4()
    with ExitStack() as undo, ExitStack() as opened:
        try:
            _check_names(location, paths, options)
            claimed = {
                path: opened.enter_context(closing(claim(path))) for path in paths if os.path.exists(path)
            }
            sizes = {
                path: claimed[path].size_bytes if path in claimed else options.new_file_bytes or 0
                for path in paths
            }
            geometry = _fit(plan, sizes)
            holdings = {path: contents(handle) for path, handle in claimed.items()}
            check_expendable(holdings, force=options.force)
            write_config(location, array, paths, undo)
            for path in paths:
                if path not in claimed:
                    _make_file(path, sizes[path], undo)
                    claimed[path] = opened.enter_context(closing(claim(path)))
        except OperatorError as error:
            raise OperatorError(f"{error} Nothing was written.") from None

        handles = [claimed[path] for path in paths]
        start, end = geometry.data_offset_bytes, geometry.member_bytes
        try:
            for path, held in holdings.items():
                if held:
                    erase(claimed[path])
            _format(location, array, geometry, options.consistency, handles, options.assume_clean)
        except OperatorError as error:
            raise OperatorError(
                f"{error} No array was made, and some drives were partly overwritten."
            ) from None
        undo.pop_all()
        unclean = find_unclean(handles, start, end) if options.assume_clean else []

    warnings = _waste(sizes)
    if unclean:
        warnings.append(
            f"--assume-clean is untrue: {', '.join(unclean)} did not read as all zeros. Parity is wrong "
            "there, so after losing a member the array can return wrong bytes, even for data written later. "
            f"Before storing anything, delete {location.config} and create the array again with --force "
            "and without --assume-clean."
        )
    return Created(array, geometry, paths, warnings)


def _check_names(location: Location, paths: Sequence[str], options: CreateOptions) -> None:
    if os.path.lexists(location.config):
        raise OperatorError(
            f"{location.config} already exists, so there is an array of that name. Choose another."
        )
    check_distinct(paths)
    for path in paths:
        check_storable(path)
        if os.path.exists(path):
            continue
        if _is_among_devices(path):
            raise OperatorError(f"There is no device {path}. Check its name.")
        if options.new_file_bytes is None:
            raise OperatorError(f"{path} does not exist. Check its name, or give --size to make it a file.")


def _is_among_devices(path: str) -> bool:
    """A mistyped device must not become a file in memory. /dev/shm is a file system of its own."""
    folder = next(parent for parent in Path(path).parents if parent.exists())
    return path.startswith("/dev/") and folder.stat().st_dev == os.stat("/dev").st_dev


def _fit(plan: Callable[[int], Geometry], sizes: dict[str, int]) -> Geometry:
    smallest = min(sizes, key=sizes.__getitem__)
    try:
        return plan(sizes[smallest])
    except GeometryError as error:
        raise OperatorError(f"{smallest} cannot be a member. {error}") from None


def write_config(location: Location, array: UUID, paths: Sequence[str], undo: ExitStack) -> None:
    try:
        for folder in reversed(location.config.parents):
            if not folder.exists():
                folder.mkdir()
                undo.callback(_remove_if_empty, folder)
        write_new(location.config, array, paths)
    except OSError as error:
        raise OperatorError(
            f"Cannot write {location.config}: {error.strerror}. Give the path of a .toml file elsewhere."
        ) from None
    undo.callback(location.config.unlink)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _make_file(path: str, size_bytes: int, undo: ExitStack) -> None:
    try:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        undo.callback(os.unlink, path)
        os.truncate(path, size_bytes)
        sync_folder(Path(path).parent)
    except OSError as error:
        raise OperatorError(f"Cannot make {path}: {error.strerror}.") from None


def _format(
    location: Location,
    array: UUID,
    geometry: Geometry,
    consistency: Consistency,
    handles: Sequence[Handle],
    all_zeros: bool,
) -> None:
    reserve_metadata(handles, geometry)
    members = [(uuid4(), handle.path) for handle in handles]
    superblocks = first_superblocks(array, location.name, int(time.time()), geometry, consistency, members)
    with ExitStack() as undo:
        for handle, superblock in zip(handles, superblocks, strict=True):
            undo.callback(_unformat, handle)
            erase_superblocks(handle)
            write_durably(handle, initial_writes(superblock, all_zeros, handle.size_bytes))
        undo.pop_all()


def _unformat(handle: Handle) -> None:
    """Half an array would only make the next attempt need --force."""
    with suppress(OperatorError):
        erase_superblocks(handle)


def _waste(sizes: dict[str, int]) -> list[str]:
    smallest = min(sizes, key=sizes.__getitem__)
    unused = sum(sizes.values()) - len(sizes) * sizes[smallest]
    if unused <= _TOLERATED_WASTE * sizes[smallest]:
        return []
    return [
        f"The members differ in size, so {format_size(unused)} goes unused: each gives only as much as "
        f"the smallest, {smallest} ({format_size(sizes[smallest])})."
    ]
