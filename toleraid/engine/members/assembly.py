"""Deciding, from the superblocks found, what the array is and which drives may be believed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

from toleraid.drives import Kind, Loop, MemberQueue, Pool, Priority
from toleraid.ondisk import (
    SUPERBLOCK_OFFSETS,
    SUPERBLOCK_SLOT_BYTES,
    MemberEntry,
    NewerFormatError,
    Standing,
    Superblock,
    SuperblockError,
    is_intact,
    newest_copy,
)

from ..basics.reports import ArrayError
from ..basics.tasks import together
from .transfers import perform


class Found(NamedTuple):
    queue: MemberQueue
    superblock: Superblock
    copy: int
    other_copy_intact: bool

    @property
    def path(self) -> str:
        return self.queue.device.path


class Assembly(NamedTuple):
    state: Superblock
    present: dict[UUID, Found]
    highest_promise: int
    too_small: set[UUID]
    rescue: bool
    """Too few members are current, so those that are behind serve the regions they did not miss."""


async def identify(loop: Loop, pool: Pool, queue: MemberQueue, array: UUID, patience: float) -> Found | None:
    """None unless the drive answers in time with a superblock of this array."""
    timer = loop.call_later(patience, queue.shut)

    async def read_copy(offset: int) -> memoryview:
        # The rest of the slot is unused by all but the largest arrays, and may hold a bad sector.
        for length in SUPERBLOCK_SLOT_BYTES, SUPERBLOCK_SLOT_BYTES // 8:
            if not await perform(
                loop, queue, Kind.READ, offset, [buffer := pool.take(length)], Priority.URGENT
            ):
                return buffer
        return memoryview(b"")

    copies = await together(loop, map(read_copy, SUPERBLOCK_OFFSETS))
    timer.cancel()
    try:
        superblock, copy = newest_copy(copies)
    except SuperblockError as error:
        if isinstance(error, NewerFormatError) and error.array == array:
            raise ArrayError(f"{queue.device.path} {error}. Nothing was changed. Upgrade toleraid.") from None
        return None
    return Found(queue, superblock, copy, is_intact(copies[1 - copy])) if superblock.array == array else None


def assemble(found: Sequence[Found], read_only: bool) -> Assembly:
    """Raises ArrayError unless the array can start from these."""
    if not found:
        raise ArrayError(
            "None of the array's members was found. Check the cables, and `members` in its config."
        )
    state = authority(drive.superblock for drive in found)
    _refuse_halves(state, {drive.path: drive.superblock for drive in found})
    listed = {uuid: drive for uuid, drive in _newest_of_each(found).items() if state.entry(uuid)}
    needed = state.geometry.member_bytes
    present = {uuid: drive for uuid, drive in listed.items() if drive.queue.device.size_bytes >= needed}
    entries = [e for e in state.members if e.uuid in present and e.standing is Standing.CURRENT]
    current = [entry for entry in entries if not is_old_copy(entry, present[entry.uuid])]
    rescue = len(current) < state.geometry.data
    partly_readable = (
        len({e.slot for e in state.members if e.uuid in present} - {None}) >= state.geometry.data
    )
    if rescue and not (read_only and current and partly_readable):
        lacking = [entry for entry in state.members if entry.slot is not None and entry not in current]
        names = ", ".join(
            f"{e.last_path} ({'out of date' if e.uuid in present else 'missing'})" for e in lacking
        )
        raise ArrayError(
            f"The array needs {state.geometry.data} current members and has {len(current)}. "
            f"It lacks {names}. Nothing was changed. Reconnect the missing members, and start it again."
            + " If they are lost, --read-only serves what is left."
            * (bool(current) and partly_readable)
        )
    highest_promise = max(drive.superblock.promised_epoch for drive in found)
    return Assembly(state, present, highest_promise, listed.keys() - present.keys(), rescue)


def authority(superblocks: Iterable[Superblock]) -> Superblock:
    # A spare's superblock lists only itself, and ties in rank with an array that was never written.
    return max(superblocks, key=lambda superblock: (superblock.rank, len(superblock.members)))


def is_old_copy(entry: MemberEntry, drive: Found) -> bool:
    """Whether it has gone back in time, like a clone or a snapshot. The bitmap cannot vouch for it then."""
    own = drive.superblock
    generation = own.generation + (not drive.other_copy_intact)  # The damaged one may have been the newer.
    return own.promised_epoch < entry.seen_epoch or generation < entry.seen_generation


def valid_bytes(entry: MemberEntry, drive: Found) -> int:
    """How much of a returning member can be caught up from the bitmap alone."""
    own_entry = drive.superblock.entry(entry.uuid)
    if is_old_copy(entry, drive) or own_entry is None:
        return 0
    return (
        entry.valid_bytes
        if entry.standing is Standing.CURRENT
        else min(entry.valid_bytes, own_entry.valid_bytes)
    )


def went_its_own_way(state: Superblock, own: Superblock) -> bool:
    """Whether a member went on to a state that `state` does not descend from. That takes m >= k.

    It would descend from it through one of the members that were current there.
    """
    if state.geometry.parity < state.geometry.data or not _current(own).isdisjoint(_current(state)):
        return False
    if entry := state.entry(own.member):
        # One commit may have reached it without our hearing so. Dropping our members takes another.
        advanced = own.rank > (entry.seen_epoch, entry.seen_generation + 1)
    else:  # It has left since, or we never knew it and it joined the other half.
        advanced = own.member in _current(own) and own.epoch > dict(state.former).get(own.member, 0)
    seen = dict(state.former) | {entry.uuid: entry.seen_epoch for entry in state.members}
    return advanced and all(seen.get(uuid, 0) <= own.epoch for uuid in _current(own))


def _current(superblock: Superblock) -> set[UUID]:
    return {entry.uuid for entry in superblock.members if entry.standing is Standing.CURRENT}


def _refuse_halves(state: Superblock, found: Mapping[str, Superblock]) -> None:
    if rivals := {path for path, own in found.items() if went_its_own_way(state, own)}:
        others = [path for path, own in found.items() if own.member in _current(state)]
        raise ArrayError(
            f"The array has split: {', '.join(sorted(rivals))} and {', '.join(sorted(others))} were "
            "written separately, each half without the other, and hold different data. Nothing was changed. "
            "Serve each half alone with --read-only to choose one, then `toleraid wipe` the other half's "
            "drives and add them back."
        )


def _newest_of_each(found: Sequence[Found]) -> dict[UUID, Found]:
    def age(drive: Found) -> tuple[int, tuple[int, int]]:
        return drive.superblock.promised_epoch, drive.superblock.rank

    newest: dict[UUID, Found] = {}
    for drive in sorted(found, key=age, reverse=True):
        first = newest.setdefault(drive.superblock.member, drive)
        if first is not drive and age(first) == age(drive):
            raise ArrayError(
                f"{first.path} and {drive.path} both claim to be the same member: one is a copy, or "
                "another path to the same drive. Nothing was changed. Leave one of them out of `members`."
            )
    return newest
