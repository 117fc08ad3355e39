"""Taking an array over from Linux md, and handing it back."""

import signal
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from toleraid.daemon.common.location import Location, locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.signals import HELD_SIGNALS, hold_signals
from toleraid.daemon.common.text import format_size
from toleraid.ondisk import Consistency

from .arguments import Array, Json
from .output import describe_shape, print_fields, print_json, print_table, say, warn
from .progress import progress_painter

if TYPE_CHECKING:
    from toleraid.daemon.handover.adoption import Adoption
    from toleraid.engine import Progress


def adopt(
    array: Array,
    devices: Annotated[
        list[str], typer.Argument(metavar="DEVICE", help="Every member in any order, and any spares.")
    ],
    consistency: Annotated[
        Consistency,
        typer.Option(case_sensitive=False, help="A journal closes the write hole; a bitmap is faster."),
    ] = Consistency.JOURNAL,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be done.")] = False,
    as_json: Json = False,
) -> None:
    """Take over a stopped md RAID-4, 5 or 6 in place, and write its config.

    No data is moved, and `release` hands it back. Have a backup all the same.
    """
    from toleraid.daemon.handover.adoption import adopt_array, plan_adoption
    from toleraid.daemon.handover.host import steps_after_adoption

    location = locate(array)
    adoption = plan_adoption(location, devices, consistency)
    if not as_json:
        _show(_describe(location, adoption), adoption.is_resumed)
    for warning in adoption.warnings:
        warn(warning)
    if not dry_run:
        hold_signals()  # It is over in a moment, and half of it is of no use.
        adoption = adopt_array(location, devices, consistency)
    steps = steps_after_adoption(location, adoption.marker.md_array)
    if as_json:
        uuid = None if dry_run else str(adoption.marker.array)
        print_json({**_describe(location, adoption), "uuid": uuid, "dry_run": dry_run, "next_steps": steps})
    elif dry_run:
        say("", "Nothing was written. Without --dry-run, these would be left to do:", *_numbered(steps))
    else:
        say("", f"Adopted it as array {location.name}. Its config is {location.config}.", *_numbered(steps))


def release(array: Array, as_json: Json = False) -> None:
    """Hand a stopped array to md, in place.

    Blank space is zeroed first. That can take as long as a rebuild, and Ctrl-C pauses it.
    """
    from toleraid.daemon.handover.host import steps_after_release
    from toleraid.daemon.handover.release import release_array

    location = locate(array)
    hold_signals()
    with progress_painter() as paint:

        def on_progress(progress: "Progress") -> bool:
            paint(asdict(progress))
            return HELD_SIGNALS.isdisjoint(signal.sigpending())

        released = release_array(location, on_progress)
    for warning in released.warnings:
        warn(warning)
    md_array = released.array
    steps = steps_after_release(location, md_array, released.paths)
    if as_json:
        facts = {"md_uuid": md_array.uuid_text, "level": md_array.level, "members": released.paths}
        print_json({"name": location.name, **facts, "old_config": str(released.config), "next_steps": steps})
        return
    say(
        f"Array {location.name} is now md's RAID-{md_array.level} {md_array.uuid_text}. "
        f"Its old config is {released.config}.",
        *_numbered(steps),
    )


def _describe(location: Location, adoption: "Adoption") -> Message:
    marker, geometry = adoption.marker, adoption.geometry
    return {
        "name": location.name,
        "config": str(location.config),
        "md_uuid": marker.md_array.uuid_text,
        "md_name": marker.md_array.name.decode(errors="replace"),
        "level": marker.md_array.level,
        "metadata": f"1.{marker.md_array.minor}",
        "size_bytes": geometry.size_bytes,
        "sector_bytes": marker.sector_bytes,
        "consistency": marker.consistency,
        **{key: getattr(geometry, key) for key in ("data", "parity", "layout", "expansion", "chunk_bytes")},
        "data_offset_bytes": geometry.data_offset_bytes,
        "members": [
            {"slot": number if number < geometry.slots else None, "path": drive.path}
            for number, drive in adoption.drives.items()
        ],
    }


def _show(found: Message, is_resumed: bool) -> None:
    room = format_size(found["data_offset_bytes"])
    print_fields(
        [
            ("Found", f"md RAID-{found['level']} {found['md_name']}, with metadata {found['metadata']}"),
            ("UUID", found["md_uuid"]),
            ("Size", f"{format_size(found['size_bytes'])}, in sectors of {found['sector_bytes']} bytes"),
            ("Becomes", f"{found['name']} ({describe_shape(found)}, {found['consistency']})"),
            ("Resumes", "an adoption that was begun before" if is_resumed else None),
            ("Replaces", f"md's metadata, in the {room} before the data. No data is moved"),
            ("Then", "parity is checked in the background, and reads are hedged as far as that has come"),
        ]
    )
    print()
    print_table(
        ["Slot", "Path"], (["spare" if m["slot"] is None else m["slot"], m["path"]] for m in found["members"])
    )


def _numbered(steps: list[str]) -> list[str]:
    return [f"{number}. {step}" for number, step in enumerate(steps, 1)]
