"""`adopt`. No write touches the data area.

1. On each drive, a marker replaces md's superblock.   Until too few have that, md starts the array, degraded.
2. Each drive gets toleraid's metadata, superblocks last.   Once enough have those, toleraid starts the array.
3. The config is written.

A drive that missed step 2 still holds what the array did at first. So it gets the first superblock, whenever
the command is repeated, and catches up like any member that was away.
"""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from typing import NamedTuple
from uuid import uuid4, uuid5

from toleraid.drives import Handle
from toleraid.drives.opening import logical_sector_bytes
from toleraid.ondisk import (
    LOGICAL_SECTORS,
    MAX_MEMBERS,
    SECTOR_BYTES,
    Consistency,
    Geometry,
    Superblock,
    first_superblocks,
    initial_writes,
    md,
    spare_entry,
    spare_superblock,
)
from toleraid.ondisk.handover import Marker

from ..common.errors import OperatorError
from ..common.location import Location, absolute
from ..common.text import counted, format_size
from ..config.file import check_storable
from ..storage.creation import write_config
from ..storage.importing import config_of
from ..storage.metadata import erase_superblocks, reserve_metadata, write_durably
from ..storage.names import stable_name
from ..storage.overwrite import check_distinct
from . import md_arrays
from .holdings import Holding, claim_all, may_finish_without, put_marker, read_holding

_AMPLE_JOURNAL_BYTES = 8 << 20


class Adoption(NamedTuple):
    marker: Marker
    """But for its number, every drive's."""
    geometry: Geometry
    drives: dict[int, Holding]
    """By number: slots, and then spares."""
    warnings: list[str]

    @property
    def is_resumed(self) -> bool:
        return any(not drive.md_member for drive in self.drives.values())


def plan_adoption(location: Location, devices: Sequence[str], consistency: Consistency) -> Adoption:
    """Opens nothing for writing."""
    with ExitStack() as opened:
        return _plan(location, devices, consistency, opened, writable=False)[0]


def adopt_array(location: Location, devices: Sequence[str], consistency: Consistency) -> Adoption:
    with ExitStack() as opened:
        adoption, handles = _plan(location, devices, consistency, opened, writable=True)
        try:
            _write(location, adoption, handles)
            with ExitStack() as undo:
                _write_config(location, adoption, undo)
                undo.pop_all()
        except OperatorError as error:
            raise OperatorError(
                f"{error} The data is safe, but the adoption is unfinished. Repeat the command. If a drive "
                "has died, leave it out."
            ) from None
    return adoption


def _plan(
    location: Location, devices: Sequence[str], consistency: Consistency, opened: ExitStack, writable: bool
) -> tuple[Adoption, dict[str, Handle]]:
    paths = [stable_name(absolute(device)) for device in devices]
    try:
        check_distinct(paths)
        for path in paths:
            check_storable(path)
        handles = claim_all(paths, opened, writable)
        adoption = _survey(handles, consistency)
        _check_name(location, adoption)
        if writable:
            with ExitStack() as rehearsal:
                _write_config(location, adoption, rehearsal)
    except OperatorError as error:
        raise OperatorError(f"{error} Nothing was written.") from None
    return adoption, handles


def _survey(handles: Mapping[str, Handle], consistency: Consistency) -> Adoption:
    holdings = {path: read_holding(handle) for path, handle in handles.items()}
    begun, places = {}, {}
    for path, holding in holdings.items():
        if member := holding.md_member:
            places[path] = member.array, member.role
        elif marker := _marker_of(holding):
            begun[path], places[path] = marker, (marker.md_array, marker.number)
        else:
            raise md_arrays.not_a_member(holding, handles[path])
    spares = {path: array for path, (array, number) in places.items() if number >= array.disks}
    for path, holding in holdings.items():
        if holding.md_member and path not in spares:
            md_arrays.geometry_of(holding.md_member.array)  # First, since no remedy of md's would then help.
        if holding.md_member:
            md_arrays.check_state(path, holding.md_member)
    if not (members := {path: array for path, (array, _) in places.items() if path not in spares}):
        raise OperatorError("Those are only spares. Name the array's members too.")
    md_arrays.check_agreement(members, spares)
    if len({marker.array for marker in begun.values()}) > 1:
        raise OperatorError(
            "Those drives were adopted at different times. Leave out any that has since been replaced."
        )

    array = next(iter(members.values()))
    geometry = md_arrays.geometry_of(array)
    numbers = {path: number for path, (_, number) in places.items() if number != md.SPARE}
    free = (number for number in count(array.disks) if number not in numbers.values())
    drives = _by_number(
        holdings, numbers | {path: next(free) for path in places if path not in numbers}, geometry
    )
    marker = next(iter(begun.values()), None) or Marker(
        uuid4(), False, array, 0, consistency, _sector_bytes([(holdings[p], handles[p]) for p in members])
    )
    return Adoption(marker, geometry, drives, _warnings(marker, geometry, drives))


def _marker_of(holding: Holding) -> Marker | None:
    """Also the one that an adopted drive once had."""
    if holding.marker:
        return None if holding.marker.to_md else holding.marker
    if not (holding.ours and (state := holding.ours.superblock).origin):
        return None
    entry = state.entry(state.member)
    assert entry
    number = entry.number if entry.slot is None else entry.slot
    return Marker(state.array, False, state.origin, number, state.consistency, state.sector_bytes)


def _by_number(
    holdings: Mapping[str, Holding], numbers: Mapping[str, int], geometry: Geometry
) -> dict[int, Holding]:
    drives: dict[int, Holding] = {}
    for path, number in numbers.items():
        if (first := drives.setdefault(number, holdings[path]).path) != path:
            raise OperatorError(
                f"{first} and {path} both claim slot {number}, so one is a copy. Leave that out."
            )
        if holdings[path].size_bytes < geometry.member_bytes or number >= MAX_MEMBERS:
            remedy = "Leave it out." if number >= geometry.slots else "Lift whatever limits its size."
            raise OperatorError(
                f"{path} cannot be a member, which needs {geometry.member_bytes} bytes. {remedy}"
            )
    absent = [slot for slot in range(geometry.slots) if slot not in drives]
    has_begun = any(not drive.md_member for drive in drives.values())
    if absent and not (has_begun and may_finish_without(len(absent), geometry.data, geometry.parity)):
        raise OperatorError(
            f"The array has {geometry.slots} members, and no drive was named for slot "
            f"{', '.join(map(str, absent))}. Name them all. If one is lost, the array is degraded: assemble "
            "it with mdadm, and rebuild it there first."
        )
    return dict(sorted(drives.items()))


def _sector_bytes(members: Sequence[tuple[Holding, Handle]]) -> int:
    """md has the largest of its members', unless it has recorded one."""
    recorded = [holding.md_member.sector_bytes for holding, _ in members if holding.md_member]
    sector_bytes = max([*recorded, *(logical_sector_bytes(handle) for _, handle in members)])
    if sector_bytes not in LOGICAL_SECTORS:
        raise OperatorError(f"The array has {sector_bytes}-byte sectors, and {SECTOR_BYTES} is the most.")
    return sector_bytes


def _warnings(marker: Marker, geometry: Geometry, drives: Mapping[int, Holding]) -> list[str]:
    warnings = []
    if absent := sum(slot not in drives for slot in range(geometry.slots)):
        warnings.append(f"The array lacks {counted(absent, 'member')}, and will start degraded.")
    is_cramped = geometry.journal_bytes < min(_AMPLE_JOURNAL_BYTES, geometry.data_bytes // 1024)
    if is_cramped and marker.consistency is Consistency.JOURNAL:
        warnings.append(
            f"md left room for a journal of only {format_size(geometry.journal_bytes)}, so writes will be "
            "slow. --consistency bitmap does without one, as md did."
        )
    return warnings


def _write(location: Location, adoption: Adoption, handles: Mapping[str, Handle]) -> None:
    marker, geometry, drives, _ = adoption
    offset = md.OFFSETS[marker.md_array.minor]
    for number, drive in drives.items():
        if drive.md_member:
            put_marker(handles[drive.path], marker._replace(number=number))
    for number, superblock in _first_superblocks(location, adoption).items():
        drive = drives[number]
        handle = handles[drive.path]
        if not _is_adopted(drive, marker):
            erase_superblocks(handle, sparing=offset)
            reserve_metadata([handle], geometry)
            *rest, (_, first_copy) = initial_writes(superblock, True, handle.size_bytes)
            write_durably(handle, [*rest, (0, first_copy.ljust(offset + SECTOR_BYTES, b"\0"))])
        elif drive.marker:
            write_durably(handle, [(offset, bytes(SECTOR_BYTES))])


def _is_adopted(drive: Holding, marker: Marker) -> bool:
    return not drive.md_member and drive.ours is not None and drive.ours.superblock.array == marker.array


def _first_superblocks(location: Location, adoption: Adoption) -> dict[int, Superblock]:
    """The members' UUIDs follow from the array's, so that a repeat arrives at the same."""
    marker, geometry, drives, _ = adoption
    paths = {number: drive.path for number, drive in drives.items()}
    members = [(uuid5(marker.array, str(slot)), paths.get(slot, "")) for slot in range(geometry.slots)]
    spares = [
        spare_entry(uuid5(marker.array, str(number)), number, path)
        for number, path in paths.items()
        if number >= geometry.slots
    ]
    plain = first_superblocks(
        marker.array, location.name, int(time.time()), geometry, marker.consistency, members
    )
    state = replace(
        plain[0],
        members=(*plain[0].members, *spares),
        origin=marker.md_array,
        unchecked=(0, geometry.data_bytes),
        sector_bytes=marker.sector_bytes,
    )
    return {
        entry.number: spare_superblock(state, entry) if entry in spares else replace(state, member=entry.uuid)
        for entry in state.members
        if entry.number in drives
    }


def _check_name(location: Location, adoption: Adoption) -> None:
    known = config_of(adoption.marker.array, location)
    if known and known.resolve() != location.config:
        raise OperatorError(f"That array has been adopted already, and its config is {known}.")
    if not known and os.path.lexists(location.config):
        raise OperatorError(
            f"{location.config} already exists, so there is an array of that name. Choose another."
        )


def _write_config(location: Location, adoption: Adoption, undo: ExitStack) -> None:
    if not os.path.lexists(location.config):
        write_config(
            location, adoption.marker.array, [drive.path for drive in adoption.drives.values()], undo
        )
