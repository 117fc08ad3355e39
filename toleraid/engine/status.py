"""The array's state in the operator's terms."""

from collections.abc import Mapping
from dataclasses import replace

from toleraid.ondisk import Standing, Superblock

from .array import Array
from .assembly import authority
from .member import state_of
from .rebuild import rebuild_job
from .reports import ArrayState, MemberStatus, Status


def running_status(array: Array) -> Status:
    roster, scrub = array.roster, array.background.scrub
    members = [member.status() for member in roster.members]
    status = _status(_state(array), array.superblocks.latest, members, roster.redundancy)
    status.read_only = array.settings.read_only
    status.policy = array.hedging.settings.policy.value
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


def _obstacle(array: Array) -> str | None:
    if array.resync.pending and not array.resync.possible:
        return (
            "A member was lost before the resync ended, so its blocks near the last writes give I/O errors. "
            "Restart with --force to rebuild them from parity that may be out of date."
        )
    if rebuild_job in array.background.postponed:
        return "The rebuild is paused because the new member has no space left. It resumes by itself."
    return None


def _note(array: Array) -> str | None:
    roster = array.roster
    if roster.halted:
        return f"{roster.halt_reason} Requests fail until that is mended; the array then resumes by itself."
    if obstacle := _obstacle(array):
        return obstacle
    if stale := sum(member.stale.total for member in roster.serving):
        return (
            f"{stale} bytes could not be rebuilt or written. Those rows have less redundancy, or read as EIO."
        )
    if array.loop.now < array.short_of_space_until:
        return "A member ran out of space within the last minute."
    vacant = [slot for slot, members in enumerate(roster.writers) if not members]
    if vacant and any(member.queue for member in roster.in_slot(None)) and not array.settings.read_only:
        left_at = min((member.left_at for slot in vacant for member in roster.in_slot(slot)), default=0.0)
        seconds = max(0.0, left_at + array.settings.spare_delay_seconds - array.loop.now)
        return f"A spare takes over in {seconds:.0f} s, unless the missing member returns."
    return None
