"""The array's state in the operator's terms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import and_, or_

from toleraid.ondisk import Standing, Superblock

from .array import Array
from .assembly import authority
from .flags import as_flags, as_number
from .member import Member, state_of
from .reports import ArrayState, MemberStatus, Status


def running_status(array: Array) -> Status:
    roster, scrub = array.roster, array.background.scrub
    members = [member.status() for member in roster.members]
    status = _status(_state(array), array.superblocks.latest, members, roster.redundancy)
    status.read_only = array.settings.read_only
    status.policy = array.hedging.settings.policy.value
    status.reduced_redundancy_bytes = _reduced_redundancy_bytes(array)
    status.disputed_bytes = array.disputes.rows.total * array.geometry.data
    status.note = _note(array)
    status.progress = array.background.progress()
    status.scrub = replace(scrub.result) if scrub else None
    status.counters = replace(array.counters)
    return status


def stopped_status(found: Mapping[str, Superblock]) -> Status:
    """From the superblocks of at least one member, by path."""
    state = authority(found.values())
    paths = {superblock.member: path for path, superblock in found.items()}
    members = [
        MemberStatus(
            entry.slot,
            paths.get(entry.uuid, entry.last_path),
            state_of(entry.standing, present=entry.uuid in paths),
            str(entry.uuid),
            stale_bytes=sum(end - start for start, end, number in state.stale if number == entry.number),
        )
        for entry in state.members
    ]
    current = sum(entry.standing is Standing.CURRENT and entry.uuid in paths for entry in state.members)
    status = _status("stopped", state, members, current - state.geometry.data)
    if status.redundancy < state.geometry.parity:
        status.reduced_redundancy_bytes = status.size_bytes
    status.disputed_bytes = sum(end - start for start, end in state.disputed) * state.geometry.data
    if state.dirty:
        status.note = "It was not stopped cleanly, and will recover when it is next served."
    return status


def _status(name: ArrayState, state: Superblock, members: list[MemberStatus], redundancy: int) -> Status:
    geometry = state.geometry
    empty = set(range(geometry.slots)) - {member.slot for member in members}
    members += [MemberStatus(slot, None, "missing", reason="has no member") for slot in empty]
    members.sort(key=lambda member: geometry.slots if member.slot is None else member.slot)
    return Status(
        state=name,
        uuid=str(state.array),
        name=state.name,
        size_bytes=geometry.size_bytes,
        data=geometry.data,
        parity=geometry.parity,
        chunk_bytes=geometry.chunk_bytes,
        layout=geometry.layout.value,
        expansion=geometry.expansion,
        consistency=state.consistency.value,
        members=members,
        redundancy=redundancy,
    )


def _state(array: Array) -> ArrayState:
    roster = array.roster
    if roster.halted:
        return "failed"
    rebuilding = any(not member.is_current for member in roster.serving)
    if rebuilding and not array.settings.read_only and not _obstacle(array):
        return "recovering"
    if roster.redundancy < array.geometry.parity:
        return "degraded"
    return "syncing" if array.resync.pending or array.zones.blank else "clean"


def _reduced_redundancy_bytes(array: Array) -> int:
    """By region, so it errs on the high side."""
    geometry, roster = array.geometry, array.roster
    if all(roster.whole) and not array.resync.pending:
        return 0
    everywhere = as_number(b"\1" * geometry.regions)

    def lacks(member: Member) -> int:
        if member.queue is not None:
            return as_number(member.missing or b"")
        return as_number(member.missed(array.intent.flags)) if member.aside else everywhere

    by_slot = [reduce(and_, map(lacks, roster.in_slot(slot)), everywhere) for slot in range(geometry.slots)]
    regions = as_flags(reduce(or_, by_slot, as_number(array.resync.regions)), geometry.regions).count(1)
    stale = sum(member.stale.total for member in roster.serving)
    return min(geometry.data_bytes, regions * geometry.region_bytes + stale) * geometry.data


def _obstacle(array: Array) -> str | None:
    if array.resync.pending and (array.resync.blocked or not array.resync.possible):
        return (
            "A member was lost before the resync ended, so its blocks near the last writes give I/O errors. "
            "Restart with --force to rebuild them from parity that may be out of date."
        )
    return None


def _note(array: Array) -> str | None:
    roster = array.roster
    if roster.halted:
        return f"{roster.halt_reason} Requests fail until that is mended; the array then resumes by itself."
    if obstacle := _obstacle(array):
        return obstacle
    if roster.redundancy < 0:
        return "Too few members are current. What was written after the others fell behind gives I/O errors."
    if aside := [f"{member} {member.reason}" for member in roster.members if member.aside]:
        return f"{'; '.join(aside)}. Writes go on without it, and it rejoins by itself when that changes."
    if stale := sum(member.stale.total for member in roster.serving):
        return (
            f"{stale} bytes could not be rebuilt or written. Those rows have less redundancy, or read as EIO."
        )
    if array.disputes.rows and roster.redundancy < array.geometry.parity:
        return "In rows that disagree, a missing member's blocks may give I/O errors. --force guesses them."
    if array.loop.now < array.short_of_space_until:
        return "A member ran out of space within the last minute."
    vacant = [slot for slot, members in enumerate(roster.writers) if not members]
    if vacant and any(member.queue for member in roster.in_slot(None)) and not array.settings.read_only:
        left_at = min((member.left_at for slot in vacant for member in roster.in_slot(slot)), default=0.0)
        seconds = max(0.0, left_at + array.settings.spare_delay_seconds - array.loop.now)
        return f"A spare takes over in {seconds:.0f} s, unless the missing member returns."
    return None
