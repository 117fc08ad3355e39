"""`release`. No write changes what the array holds.

1. An engine zeroes the blank space.   After a crash, the array is served and stopped once, like any other.
2. Each drive gets a marker, and loses toleraid's superblocks.   Until too few have those, toleraid starts the
   array, degraded. If it then writes, the markers are void.
3. Each drive gets md's bitmap, and md's superblock in place of the marker.   Once enough have, md starts it.
   The markers that are left are then void too.
4. The config is put aside.
"""

import os
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from uuid import UUID, uuid5

from toleraid.drives import Handle, open_drive
from toleraid.drives.opening import logical_sector_bytes
from toleraid.engine import Commands, Muster, Progress, Settings, Sighting, muster, run_to_end, sleep
from toleraid.ondisk import Superblock, SuperblockError, md
from toleraid.ondisk.handover import Marker

from ..common.errors import OperatorError
from ..common.location import Location
from ..common.text import counted
from ..config.file import sync_folder
from ..config.schema import ArrayTable, load_config
from ..storage.backing import is_held
from ..storage.choice import Choice
from ..storage.discovery import ask_each, where_to_look
from ..storage.metadata import erase_superblocks, read_sighting, write_durably
from ..storage.offline import unserved
from .holdings import Holding, claim_all, may_finish_without, put_marker, read_holding
from .host import check_left_alone

_EVENTS_SKIPPED = 16
"""md takes a drive that is one event behind for current, and a copy from before the adoption is not."""
_BITMAP_FROM_BYTES = 100 << 30  # As mdadm chooses.
_LAYOUT_CODES = {layout: code for code, layout in md.LAYOUTS.items()}
_POLL_SECONDS = 0.1

OnProgress = Callable[[Progress], bool]
"""Returns whether to go on."""


class Released(NamedTuple):
    array: md.MdArray
    paths: list[str]
    """In slot order, and then spares."""
    config: Path
    warnings: list[str]


def release_array(location: Location, on_progress: OnProgress) -> Released:
    config = load_config(location).array
    with ExitStack() as opened:
        try:
            check_left_alone(location)
            drives = _find(location, config.members)
            marker, numbers = _interrupted(config.uuid, drives) or _first_time(location, config)
            left = [path for path in numbers if not (marker and _given_to_md(config.uuid, drives[path]))]
            handles = claim_all(left, opened, writable=True)
            if any(read_holding(handle) != drives.get(path) for path, handle in handles.items()):
                raise OperatorError("A member changed just now. Make sure that nothing serves the array.")
        except OperatorError as error:
            raise OperatorError(f"{error} Nothing was written.") from None
        if marker is None:
            marker = _zero_blank_space(config.uuid, handles, on_progress)
        warnings = _sector_warnings(marker, handles)
        if absent := len(set(range(marker.md_array.disks)) - set(numbers.values())):
            warnings.append(
                f"The array lacks {counted(absent, 'member')} under md. Have that rebuilt with: "
                "mdadm /dev/mdX --add DRIVE"
            )
        try:
            _write(marker, handles, numbers)
        except OperatorError as error:
            raise OperatorError(
                f"{error} The data is safe, but the release is unfinished. Repeat the command. If a drive "
                "has died, disconnect it first."
            ) from None
        kept = _put_aside(
            location.config
        )  # While we hold the drives, so that no daemon starts on half of this.
    return Released(marker.md_array, sorted(numbers, key=numbers.__getitem__), kept, warnings)


def _find(location: Location, patterns: list[str] | None) -> dict[str, Holding]:
    def peek(path: str) -> Holding:
        with closing(open_drive(path, writable=False, exclusive=False)) as handle:
            return read_holding(handle)

    answers = ask_each(peek, where_to_look(location, patterns))
    return {path: answer for path, answer in answers.items() if isinstance(answer, Holding)}


def _first_time(location: Location, config: ArrayTable) -> tuple[None, dict[str, int]]:
    choice = Choice(location, config.model_copy(update={"force": False, "read_only": False}))
    choice.check()
    mustered = choice.mustered()
    _check_fit_for_md(mustered)
    drives = mustered.present
    return None, {drives[uuid].path: n for uuid, n in _numbers(mustered.state).items() if uuid in drives}


def _check_fit_for_md(mustered: Muster[Sighting]) -> None:
    state, geometry = mustered.state, mustered.state.geometry
    if geometry.parity > 2 or geometry.expansion > 1 or geometry.slots < 2 + geometry.parity:
        raise OperatorError(
            "md holds only arrays with one or two parities, at least two data members, and no expansion. "
            "Copy the data off, for instance with nbdcopy."
        )
    for entry in state.members:
        if entry.slot is not None and (trouble := mustered.trouble_of(entry)):
            raise OperatorError(
                f"The array is not clean: {entry.last_path} {trouble}. Serve it, and `add`, `replace` or "
                "`remove` that member. Then `wait`, and stop it."
            )
    if len(mustered.current) < geometry.slots:
        raise OperatorError("The array is degraded. Serve it, `add` a drive, `wait`, and stop it.")
    if state.dirty or state.needs_resync:
        raise OperatorError(
            "The array is not clean: it was not stopped cleanly, or has a resync left, and md can finish "
            "neither. Serve it, `wait`, and stop it."
        )
    if state.lost or state.disputed or state.stale:
        raise OperatorError(
            "The array is not clean: some blocks are lost, disputed or not rebuilt, and md would serve "
            "them as if they were sound. Serve it, and do what `status` says."
        )


def _numbers(state: Superblock) -> dict[UUID, int]:
    spares = [entry.uuid for entry in state.members if entry.slot is None]
    slots = {entry.uuid: entry.slot for entry in state.members if entry.slot is not None}
    return slots | {uuid: state.geometry.slots + index for index, uuid in enumerate(spares)}


def _interrupted(array: UUID, drives: Mapping[str, Holding]) -> tuple[Marker, dict[str, int]] | None:
    """What an earlier try left to finish, unless the array has been written since."""
    ours = {p: d.ours.superblock for p, d in drives.items() if d.ours and d.ours.superblock.array == array}
    marked = {
        p: d.marker for p, d in drives.items() if d.marker and d.marker.to_md and d.marker.array == array
    }
    given = {path: member for path, drive in drives.items() if (member := _given_to_md(array, drive))}
    # Those of another try have other events, and so have md's superblocks once it has gone on without them.
    marked = {p: own for p, own in marked.items() if all(m.array == own.md_array for m in given.values())}
    if marked:
        marker = max(marked.values(), key=lambda marker: marker.rank)
    elif given:
        marker = Marker(array, True, next(iter(given.values())).array, 0)
    else:
        return None
    if given:
        ours = {}
    elif any(state.rank > marker.rank for state in ours.values()):
        return None
    numbers = {path: member.number for path, member in given.items()}
    numbers |= {path: own.number for path, own in marked.items() if own.rank == marker.rank}
    if state := next((state for state in ours.values() if state.rank == marker.rank), None):
        listed = _numbers(state)
        waiting = {p: own for p, own in ours.items() if own.member in listed and p not in numbers}
        numbers |= {p: listed[own.member] for p, own in waiting.items() if own.rank in (marker.rank, (0, 0))}
    numbers = _one_path_each(numbers)
    disks, parity = marker.md_array.disks, 2 if marker.md_array.level == 6 else 1
    absent = disks - sum(number < disks for number in numbers.values())
    if absent and not may_finish_without(absent, disks - parity, parity):
        raise OperatorError(
            f"An earlier release was interrupted, and {counted(absent, 'member')} cannot be found. The data "
            "is safe. Reconnect the drives, and repeat the command."
        )
    return marker, numbers


def _given_to_md(array: UUID, drive: Holding) -> md.MdMember | None:
    member = drive.md_member
    return member if member and member.device == _device_uuid(array, member.number) else None


def _one_path_each(numbers: Mapping[str, int]) -> dict[str, int]:
    """Of several names or paths of one drive, the one that nothing is built on."""
    best = {numbers[path]: path for path in sorted(numbers, key=is_held, reverse=True)}
    return {path: number for number, path in best.items()}


def _zero_blank_space(array: UUID, handles: Mapping[str, Handle], on_progress: OnProgress) -> Marker:
    """md has no notion of it, and would read what the drives hold."""
    own_handles = [replace(handle, fd=os.dup(handle.fd)) for handle in handles.values()]
    with unserved(array, own_handles, Settings()) as engine:
        commands, goes_on = Commands(engine), True
        commands.initialise()
        while goes_on and commands.is_initialising():
            run_to_end(engine.loop, sleep(engine.loop, _POLL_SECONDS))
            progress = commands.status().progress
            goes_on = not progress or progress.work != "initialise" or on_progress(progress)
        status = commands.status()
    if not goes_on:
        raise KeyboardInterrupt
    if status.used_bytes != status.size_bytes:
        raise OperatorError(
            "Blank space could not be zeroed, so the array is still toleraid's. Its data is safe. Serve "
            "it, and run `toleraid initialise` to see why."
        )
    try:
        mustered = muster([read_sighting(handle) for handle in handles.values()])
        _check_fit_for_md(mustered)
    except (OperatorError, SuperblockError, OSError) as error:
        raise OperatorError(f"A member failed meanwhile, so the array is still toleraid's. {error}") from None
    state = mustered.state
    return Marker(array, True, _md_array(state), 0, sector_bytes=state.sector_bytes, rank=state.rank)


def _md_array(state: Superblock) -> md.MdArray:
    geometry, events = state.geometry, _EVENTS_SKIPPED + state.generation
    if origin := state.origin:
        return origin._replace(events=origin.events + events, data_bytes=geometry.data_bytes)
    # With this machine's name before it, mdadm calls the device /dev/md/NAME.
    name = f"{socket.gethostname()}:{state.name}".encode()
    return md.MdArray(
        uuid=state.array,
        name=name if len(name) <= md.NAME_BYTES else state.name.encode()[: md.NAME_BYTES],
        created=state.created,
        events=events,
        minor=2,
        level=4 + geometry.parity,
        layout=_LAYOUT_CODES[geometry.layout],
        disks=geometry.slots,
        has_bitmap=geometry.data_bytes >= _BITMAP_FROM_BYTES,
        chunk_bytes=geometry.chunk_bytes,
        data_offset_bytes=geometry.data_offset_bytes,
        data_bytes=geometry.data_bytes,
    )


def _sector_warnings(marker: Marker, handles: Mapping[str, Handle]) -> list[str]:
    sector_bytes = max(map(logical_sector_bytes, handles.values()), default=marker.sector_bytes)
    if marker.sector_bytes in (0, sector_bytes):
        return []
    return [
        f"md gives the array {sector_bytes}-byte sectors, and it had {marker.sector_bytes}. A partition "
        f"table on it is found only through: losetup --find --partscan --sector-size {marker.sector_bytes} "
        "/dev/mdX"
    ]


def _write(marker: Marker, handles: Mapping[str, Handle], numbers: Mapping[str, int]) -> None:
    array = marker.md_array
    offset = md.OFFSETS[array.minor]
    # Spares first, since only the others' superblocks list them.
    for path in sorted(handles, key=lambda path: (numbers[path] < array.disks, numbers[path])):
        put_marker(handles[path], marker._replace(number=numbers[path]))
        erase_superblocks(handles[path], sparing=offset)
    for path, handle in handles.items():
        number = numbers[path]
        superblock = md.encode(
            array, number, _device_uuid(marker.array, number), handle.size_bytes, int(time.time())
        )
        bitmap = [(md.BITMAP_OFFSET, md.encode_bitmap(array))] * array.has_bitmap
        write_durably(handle, [*bitmap, (offset, superblock)])


def _device_uuid(array: UUID, number: int) -> UUID:
    """By which a repeat knows the drives that are done."""
    return uuid5(array, f"md {number}")


def _put_aside(config: Path) -> Path:
    kept = config.with_name(f"{config.name}.released")
    try:
        config.replace(kept)
        sync_folder(config.parent)
    except OSError as error:
        raise OperatorError(
            f"The array is md's now, and its data is safe. But {config} could not be renamed "
            f"({error.strerror}), so delete it."
        ) from None
    return kept
