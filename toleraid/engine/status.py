"""The array's state in the operator's terms."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import and_, or_

from toleraid.ondisk import Geometry, Standing, Superblock

from .basics.flags import as_flags, as_number, ranges_with
from .basics.ranges import RangeSet
from .basics.reports import ArrayState, Damage, MemberStatus, Status
from .members.assembly import Muster
from .members.member import Member, state_of
from .members.sighting import Sighting
from .run import Run

_DAMAGE_LISTED = 32
_LOST_RUNS_LISTED = 512


def running_status(run: Run, now: float) -> Status:
    roster, scrub = run.roster, run.upkeep.scrub.latest
    members = [member.status() for member in roster.members]
    status = _status(_state(run), run.records.superblocks.latest, members, roster.redundancy)
    status.read_only = run.settings.current.read_only
    status.policy = run.rows.hedging.settings.policy.value
    status.reduced_redundancy_bytes = _reduced_redundancy_bytes(run)
    status.used_bytes = run.records.zones.used_bytes(0, run.geometry.data_bytes) * run.geometry.data
    status.undiscarded_bytes = run.upkeep.discards.owed_bytes * run.geometry.data
    status.unchecked_bytes = (run.records.unchecked.end - run.records.unchecked.start) * run.geometry.data
    status.growable_bytes = run.upkeep.growth.room_bytes() * run.geometry.data
    status.disputed_bytes = run.records.disputes.rows.total * run.geometry.data
    status.lost_bytes = (lost := _lost(run)).total
    status.damage = list(islice(_damage(run.geometry, lost, run.records.disputes.rows), _DAMAGE_LISTED))
    status.stage = run.requests.backlog.status() if run.records.journal.enabled else None
    status.note = _note(run, now, status.stage.kept_bytes if status.stage else 0)
    status.progress = run.upkeep.scheduler.progress()
    status.scrub = replace(scrub) if scrub else None
    status.counters = replace(run.counters)
    return status


def running_damage(run: Run) -> Iterator[Damage]:
    return _damage(run.geometry, _lost(run), run.records.disputes.rows)


def stopped_damage(state: Superblock) -> Iterator[Damage]:
    return _damage(state.geometry, state.lost, state.disputed)


def _damage(
    geometry: Geometry, lost: Iterable[tuple[int, int]], disputed_rows: Iterable[tuple[int, int]]
) -> Iterator[Damage]:
    """Any block of a disputed row may be the wrong one."""
    for start, end in lost:
        yield Damage("lost", start, end - start)
    disputed, chunk_bytes = RangeSet(), geometry.chunk_bytes
    for start, end in disputed_rows:
        first_whole = min(end, start + -start % chunk_bytes)
        last_whole = max(first_whole, end - end % chunk_bytes)
        disputed.add(geometry.stripe_start(first_whole), geometry.stripe_start(last_whole))
        for shard in range(geometry.data):
            for first, last in (start, first_whole), (last_whole, end):
                offset = geometry.array_offset(shard, first)
                disputed.add(offset, offset + last - first)
    for start, end in disputed:
        yield Damage("disputed", start, end - start)


def stopped_status(mustered: Muster[Sighting]) -> Status:
    state, drives = mustered.state, mustered.present | mustered.too_small
    members = []
    for entry in state.members:
        is_old = entry.standing is Standing.CURRENT and entry.uuid not in mustered.current
        members.append(
            MemberStatus(
                entry.slot,
                drives[entry.uuid].path if entry.uuid in drives else entry.last_path,
                state_of(
                    Standing.BEHIND if is_old else entry.standing, present=entry.uuid in mustered.present
                ),
                str(entry.uuid),
                mustered.trouble_of(entry),
                stale_bytes=sum(end - start for start, end, number in state.stale if number == entry.number),
            )
        )
    status = _status("stopped", state, members, len(mustered.current) - state.geometry.data)
    status.reduced_redundancy_bytes = RangeSet(rows[:2] for rows in state.stale).total * state.geometry.data
    if status.redundancy < state.geometry.parity:
        status.reduced_redundancy_bytes = status.size_bytes
    else:
        smallest_bytes = min(mustered.present[member].size_bytes for member in mustered.current)
        status.growable_bytes = state.geometry.room_on(smallest_bytes) * state.geometry.data
    status.unchecked_bytes = (state.unchecked[1] - state.unchecked[0]) * state.geometry.data
    status.disputed_bytes = RangeSet(state.disputed).total * state.geometry.data
    status.lost_bytes = RangeSet(state.lost).total
    status.damage = list(islice(stopped_damage(state), _DAMAGE_LISTED))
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
        sector_bytes=state.sector_bytes,
    )


def _state(run: Run) -> ArrayState:
    roster = run.roster
    if roster.halted:
        return "failed"
    rebuilding = any(not member.is_current for member in roster.serving)
    if rebuilding and not run.settings.current.read_only and not _obstacle(run):
        return "recovering"
    if roster.redundancy < run.geometry.parity:
        return "degraded"
    is_parity_in_doubt = run.records.unsynced.pending or run.records.unchecked.pending
    return "syncing" if is_parity_in_doubt or run.upkeep.first_sync.is_wanted else "clean"


def _reduced_redundancy_bytes(run: Run) -> int:
    """By region, so it errs on the high side."""
    geometry, roster = run.geometry, run.roster
    if all(roster.whole) and not run.records.unsynced.pending:
        return 0
    lacking = reduce(or_, _lacking_by_slot(run), as_number(run.records.unsynced.regions))
    regions = as_flags(lacking, geometry.regions).count(1)
    stale = sum(member.stale.total for member in roster.serving)
    return min(geometry.data_bytes, regions * geometry.region_bytes + stale) * geometry.data


def _lacking_by_slot(run: Run) -> list[int]:
    """For each slot that is not whole, the regions that none of its members holds."""
    everywhere = as_number(b"\1" * run.geometry.regions)

    def lacks(member: Member) -> int:
        if member.queue is not None:
            return as_number(member.missing or b"")
        return as_number(member.missed(run.records.intent.flags)) if member.aside else everywhere

    slots = [slot for slot in range(run.geometry.slots) if not run.roster.whole[slot]]
    return [reduce(and_, map(lacks, run.roster.in_slot(slot)), everywhere) for slot in slots]


def _lost(run: Run) -> RangeSet:
    """With the regions in which any read may fail, before one has."""
    geometry, records, roster = run.geometry, run.records, run.roster
    if run.upkeep.resync.is_stuck:
        regions = records.unsynced.regions
    elif roster.redundancy < 0 and not roster.halted:
        counts = as_flags(sum(_lacking_by_slot(run)), geometry.regions)
        regions = counts.translate(bytes(count > geometry.parity for count in range(256)))
    else:
        return records.losses.blocks
    lost = records.losses.blocks.copy()
    in_doubt = ranges_with(regions, 1, geometry.region_bytes, geometry.data_bytes)
    runs = (run for rows in islice(in_doubt, _LOST_RUNS_LISTED) for run in records.zones.used_runs(*rows))
    listed = list(islice(runs, _LOST_RUNS_LISTED))
    if len(listed) == _LOST_RUNS_LISTED or next(in_doubt, None):  # The rest count as one.
        end = min(geometry.data_bytes, (regions.rfind(1) + 1) * geometry.region_bytes)
        listed.append((listed[-1][1] if listed else 0, end))
    for start, end in listed:
        lost.add(geometry.stripe_start(start), geometry.stripe_start(end))
    return lost


def _obstacle(run: Run) -> str | None:
    if run.upkeep.resync.is_stuck:
        return (
            "A member was lost before the resync ended, so its blocks near the last writes give I/O errors. "
            "Restart with --force to rebuild them from parity that may be out of date."
        )
    return None


def _note(run: Run, now: float, kept_bytes: int) -> str | None:
    roster = run.roster
    if roster.halted:
        return f"{roster.halt_reason} Requests fail until that is mended; the array then resumes by itself."
    if obstacle := _obstacle(run) or run.upkeep.promotion.obstacle:
        return obstacle
    if roster.redundancy < 0:
        return "Too few members are current. What was written after the others fell behind gives I/O errors."
    if kept_bytes:
        cure = (
            "Free some space under the members"
            if run.rows.failed_writes.is_short_of_space()
            else "See the log"
        )
        return f"{kept_bytes} acknowledged bytes cannot be put in place, and are safe in the stage. {cure}."
    if aside := [f"{member} {member.reason}" for member in roster.members if member.aside]:
        return f"{'; '.join(aside)}. Writes go on without it, and it rejoins by itself when that changes."
    if stale := sum(member.stale.total for member in roster.serving):
        return f"{stale} bytes of members could not be rebuilt or written, and are tried again."
    if run.records.disputes.rows and roster.redundancy < run.geometry.parity:
        return "In rows that disagree, a missing member's blocks may give I/O errors. --force guesses them."
    if run.rows.failed_writes.is_short_of_space():
        return "A member ran out of space within the last minute."
    vacant = [slot for slot, members in enumerate(roster.writers) if not members]
    if vacant and any(member.queue for member in roster.in_slot(None)) and not run.settings.current.read_only:
        left_at = min((member.left_at for slot in vacant for member in roster.in_slot(slot)), default=0.0)
        seconds = max(0.0, left_at + run.settings.current.spare_delay_seconds - now)
        return f"A spare takes over in {seconds:.0f} s, unless the missing member returns."
    return None
