"""Deciding, from the superblocks found, what the array is and which drives may be believed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar
from uuid import UUID

from toleraid.ondisk import MAX_MEMBERS, MemberEntry, Standing, Superblock

from ..basics.reports import ArrayError
from .sighting import Found, Sighting

S = TypeVar("S", bound=Sighting)

NOT_FOUND = "was not found"
_LAST_WAY = "Overwrite none of them. Unless enough can be put back as they were, restore from a backup."


class Muster(NamedTuple, Generic[S]):
    state: Superblock
    present: dict[UUID, S]
    too_small: dict[UUID, S]
    current: set[UUID]
    """Those of `present` that hold every write."""
    highest_promise: int
    is_outdated: bool
    """The state is that of a dirty backup, so it is right about the members, and about little else."""
    lacks_logs: bool
    """What journals, stages or bitmaps recorded may have been only on starts that are overwritten."""

    @property
    def rescue(self) -> bool:
        """Too few members are current, so those that are behind serve the regions they did not miss."""
        return len(self.current) < self.state.geometry.data

    @property
    def is_partly_readable(self) -> bool:
        slots = {entry.slot for entry in self.state.members if entry.uuid in self.present} - {None}
        return bool(self.current) and len(slots) >= self.state.geometry.data

    def trouble_of(self, entry: MemberEntry) -> str | None:
        """Why a member in a slot is not current, as the end of a sentence that names it."""
        if small := self.too_small.get(entry.uuid):
            return f"is too small: it has {small.size_bytes} bytes of {self.state.geometry.member_bytes}"
        if (drive := self.present.get(entry.uuid)) is None:
            return NOT_FOUND
        if entry.standing is Standing.FAILED:
            return "failed in an earlier run"
        if entry.slot is None or entry.uuid in self.current:
            return None
        return "is an old copy" if is_old_copy(entry, drive) else "has missed writes"


Assembly = Muster[Found]


def muster(found: Sequence[S], with_removed: bool = False) -> Muster[S]:
    """Of at least one drive."""
    # A spare's superblock lists only itself, and ties in rank with an array that was never written.
    first = max(found, key=lambda d: (d.superblock.rank, len(d.superblock.members), _age(d)))
    state, drives = first.superblock, {drive.superblock.member: drive for drive in sorted(found, key=_age)}
    if is_outdated := first.is_from_backup and state.dirty:
        state = _without_logs(state)
    if with_removed:
        state = _with_removed(state, drives)
    listed = {e.uuid: _as_believed(drives[e.uuid], e, state) for e in state.members if e.uuid in drives}
    too_small = {uuid: d for uuid, d in listed.items() if d.size_bytes < state.geometry.member_bytes}
    present = {uuid: drive for uuid, drive in listed.items() if uuid not in too_small}
    current = {
        entry.uuid
        for entry in state.members
        if entry.uuid in present
        and entry.standing is Standing.CURRENT
        and not is_old_copy(entry, present[entry.uuid])
    }
    believed = [first, *(present[member] for member in current)]
    may_lag = any(_may_lag(drive, state) for drive in believed)
    if state.dirty and may_lag:
        state = replace(state, needs_resync=True)
    if slots := {e.slot for e in state.members if e.uuid in current and present[e.uuid].fence_broken}:
        suspects = state.suspects | sum(1 << slot for slot in slots if slot is not None)
        state = replace(state, disputed=((0, state.geometry.data_bytes),), suspects=suspects)
    highest_promise = max(drive.superblock.promised_epoch for drive in found)
    lacks_logs = may_lag or all(drive.is_from_backup for drive in believed)
    return Muster(state, present, too_small, current, highest_promise, is_outdated, lacks_logs)


def assemble(
    found: Sequence[S], read_only: bool, force: bool = False, excuses: Mapping[UUID, str] | None = None
) -> Muster[S]:
    """Raises ArrayError unless the array can start from these. `excuses` are of members left out."""
    if not found:
        raise ArrayError(
            "None of the array's members was found. Check the cables, and `members` in its config."
        )
    mustered = muster(found)
    _refuse_halves(mustered.state, {drive.path: drive.superblock for drive in found})
    _refuse_twins(mustered, found)
    if mustered.rescue and read_only and force:
        mustered = muster(found, with_removed=True)
    if mustered.rescue and not (read_only and mustered.is_partly_readable):
        raise ArrayError(_shortage(mustered, excuses or {}))
    return mustered


def _shortage(mustered: Muster[S], excuses: Mapping[UUID, str]) -> str:
    state, drives = mustered.state, mustered.present | mustered.too_small
    troubles = [
        f"{drives[entry.uuid].path if entry.uuid in drives else entry.last_path} "
        f"{excuses.get(entry.uuid) or mustered.trouble_of(entry)}"
        for entry in state.members
        if entry.slot is not None and entry.uuid not in mustered.current
    ]
    ways = [
        any(entry.slot is not None and entry.uuid not in drives.keys() | excuses for entry in state.members)
        and "Reconnect the missing members, and start it again.",
        mustered.too_small
        and "Lift any limit on a drive's size, of a partition or an enclosure for instance. "
        "Never stretch a file that was cut short.",
        mustered.is_partly_readable and "If that cannot be done, --read-only serves what is left.",
        state.removed
        and f"If {' or '.join(entry.last_path for entry in state.removed)} is intact since it was removed, "
        "list it in `members`, and serve what is left with --read-only --force.",
    ]
    return (
        f"The array needs {state.geometry.data} current members and has {len(mustered.current)}: "
        f"{'; '.join(troubles) or 'the other slots are empty'}. Nothing was changed. "
        + (" ".join(way for way in ways if isinstance(way, str)) or _LAST_WAY)
    )


def _without_logs(backup: Superblock) -> Superblock:
    """To replay from an old checkpoint would undo later writes."""
    return replace(
        backup,
        journal_id=(backup.journal_id + 1) % (1 << 64),
        stage_id=0,
        fresh=(),
        trimming=(),
        scrub=None,
    )


def _may_lag(drive: Sighting, state: Superblock) -> bool:
    """A checkpoint does not renew a backup, and a power cut may come before a stop does."""
    return drive.is_from_backup and (state.dirty or drive.superblock.dirty)


def _as_believed(drive: S, entry: MemberEntry, state: Superblock) -> S:
    """That a backup which may lag is no old copy is part of what is forced."""
    if not (_may_lag(drive, state) and entry.standing is Standing.CURRENT):
        return drive
    generation = max(drive.superblock.generation, entry.seen_generation)
    return replace(drive, superblock=replace(drive.superblock, generation=generation))


def _with_removed(state: Superblock, drives: Mapping[UUID, Sighting]) -> Superblock:
    """As if they had only failed."""
    free = sorted(set(range(MAX_MEMBERS)) - {entry.number for entry in state.members})
    found = [entry for entry in state.removed if entry.uuid in drives]
    back = [e._replace(number=n, standing=Standing.FAILED) for e, n in zip(found, free, strict=False)]
    return replace(
        state, members=(*state.members, *back), removed=tuple(e for e in state.removed if e not in found)
    )


def is_old_copy(entry: MemberEntry, drive: Sighting) -> bool:
    """Whether it has gone back in time, like a clone or a snapshot. The bitmap cannot vouch for it then."""
    own = drive.superblock
    may_have_had_newer = not (drive.other_copy_intact or drive.is_from_backup)  # In the damaged copy.
    return (
        own.promised_epoch < entry.seen_epoch or own.generation + may_have_had_newer < entry.seen_generation
    )


def valid_bytes(entry: MemberEntry, drive: Sighting) -> int:
    """How much of a returning member can be caught up from the bitmap alone."""
    own_entry = drive.superblock.entry(entry.uuid)
    if is_old_copy(entry, drive) or own_entry is None:
        return 0
    if entry.standing is Standing.CURRENT:
        return entry.valid_bytes
    return 0 if drive.fence_broken else min(entry.valid_bytes, own_entry.valid_bytes)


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
            "Serve each half alone with --read-only, and copy off what you need. Then list only the half "
            "that you keep in `members`."
        )


def _refuse_twins(mustered: Muster[S], found: Sequence[S]) -> None:
    for drive in found:
        member = drive.superblock.member
        taken, entry = mustered.present.get(member, drive), mustered.state.entry(member)
        serves = entry and entry.standing in (Standing.CURRENT, Standing.BEHIND)
        if serves and taken.path != drive.path and _age(taken) == _age(drive):
            raise ArrayError(
                f"{drive.path} and {taken.path} both claim to be the same member: one is a copy, or "
                "another path to the same drive. Nothing was changed. Leave one of them out of `members`."
            )


def _age(drive: Sighting) -> tuple[int, bool, tuple[int, int]]:
    return drive.superblock.promised_epoch, not drive.is_from_backup, drive.superblock.rank
