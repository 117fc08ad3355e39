"""Safeguards to take away, to prove that the simulator notices. Compiled code cannot be patched."""

from copy import copy
from dataclasses import replace

from toleraid.drives import OUT_OF_SPACE, Kind, guard, queue
from toleraid.engine import array, volume
from toleraid.engine.basics import gate
from toleraid.engine.members import assembly, restart_state, transfers
from toleraid.engine.records import (
    bitmaps,
    checkpoints,
    copies,
    disputes,
    journal,
    stage_order,
    stage_ring,
    superblocks,
    unchecked,
    zones,
)
from toleraid.engine.requests import backlog, first_writes, pending, replayable, streams, trims
from toleraid.engine.rows import crosscheck, locks, parity, recomputing
from toleraid.engine.upkeep import rebuild, scrub
from toleraid.engine.upkeep.start import evidence, recovery, replay


async def nothing(*_):
    pass


def no_flush():
    _patch(transfers.Transfers, "_flush", nothing)


def no_locks():
    _patch(locks.RangeLocks, "acquire", lambda *_, **__: locks.Hold(0, 0, False))
    _patch(locks.RangeLocks, "release", lambda *_: None)
    _patch(locks.RangeLocks, "conceal", nothing)
    writes_not_shown()


def writes_not_shown():
    _patch(locks.RangeLocks, "show", lambda *_: None)


def one_copy_too_few():
    init = copies.Copies.__init__

    def one_fewer(self, *arguments):
        init(self, *arguments)
        self.quorum -= 1

    _patch(copies.Copies, "__init__", one_fewer)


def copies_in_the_wrong_order():
    add = pending.Pending.add

    def adopted_ones_first(self, entry):
        add(self, entry)
        if entry.done:
            entries = self.stripe_of(entry).entries
            entries.insert(0, entries.pop())

    _patch(pending.Pending, "add", adopted_ones_first)


def older_copies_unguarded():
    _patch(replayable.Replayable, "newest_beneath", lambda *_: None)


def copies_not_durable():
    _volatile(stage_ring)


def rings_overwritten_early():
    _patch(stage_ring.StageRing, "_tail", lambda self: self._batches[-1][0] if self._batches else 0)


def short_copies_left_short():
    _patch(backlog.Backlog, "_complete", nothing)


def sequence_numbers_reused():
    _patch(stage_order.StageOrder, "era", property(lambda _: 0))


def reads_skip_the_stage():
    _patch(pending.Pending, "staged_bytes", lambda *_: [])


def refused_writes_dropped():
    _patch(backlog.Backlog, "keep", lambda self, entry, _: self.finish(entry))


def first_writes_not_flushed():
    _hand_over(
        first_writes.FirstWrites, "_transfers", lambda transfers: _Overriding(transfers, flush=nothing)
    )


def first_writes_not_recorded():
    _hand_over(first_writes.FirstWrites, "_superblocks", lambda found: _Overriding(found, commit=nothing))


def zone_bits_not_written():
    _patch(zones.Zones, "_touch", lambda *_: None)


def forgotten_first_writes_trusted():
    _patch(recovery.Recovery, "check_first_writes", nothing)


def no_checkpoint_after_a_trim():
    _hand_over(trims.Trims, "_checkpoints", lambda found: _Overriding(found, cover_everything=nothing))


def writes_leave_pieces_trimmed():
    _patch(trims.Trims, "forget", lambda *_: None)


def discards_not_checked():
    _patch(zones.Zones, "first_settled_blank", lambda _, start, end: (start, end))


def writes_pass_a_discard():
    _patch(queue.SubRequest, "overlaps", lambda _, other: False)


def no_version_check():
    _patch(locks.RangeLocks, "unchanged_since", lambda *_: True)


def no_journal():
    _patch(replay.Replay, "apply", nothing)


def journal_not_durable():
    _volatile(journal)


def _volatile(module):
    class Volatile(module.SubRequest):
        def __init__(self, _, *rest):
            super().__init__(Kind.WRITE, *rest)

    _patch(module, "SubRequest", Volatile)


def old_records_revive():
    _patch(journal.Journal, "restart", lambda self, _: self._found_tails.clear())


def no_intent_bitmap():
    _patch(bitmaps.StoredBitmap, "_write_changed", nothing)


def failures_not_recorded():
    _patch(superblocks.Superblocks, "demand", lambda self: self.activated or self._rounds.request())


def no_checkpoint_before_promotion():
    _patch(checkpoints.Checkpoints, "cover_everything", nothing)


def batch_answered_early():
    close = streams._Stream._close

    def answer_and_close(self):
        if batch := self._open:
            self._open = streams._Batch(self._loop, batch.offset, batch.payload)
            self._open.length = batch.length
            batch.set(0)
        close(self)

    _patch(streams._Stream, "_close", answer_and_close)


def enospc_means_full():
    _patch(guard.GuardedDevice, "_measure", lambda self: None)
    full_member_stays()


def full_member_stays():
    def stays(_, member, error):
        return error in OUT_OF_SPACE and member.is_current

    _patch(transfers.Transfers, "stays_though_full", stays)


def sizes_unchecked():
    _patch(guard.GuardedDevice, "_measure", lambda self: None)


def lost_caches_trusted():
    _patch(guard.GuardedDevice, "_opens_inquiry", lambda *_: False)


def halted_array_reads():
    _patch(volume.Volume, "read", lambda self, *request: self._array.run.requests.reads.read(*request))


def no_restart_state():
    _patch(restart_state.Continuity, "check", lambda *_: None)


def splits_only_between_runs():
    original = assembly.went_its_own_way

    def by_epoch(state, own):
        entry = state.entry(own.member)
        return original(state, own) and (entry is None or own.epoch > entry.seen_epoch)

    _patch(assembly, "went_its_own_way", by_epoch)


def one_generation_allowed():
    identify = array.identify

    async def lenient(*arguments):
        found = await identify(*arguments)
        return found and replace(found, other_copy_intact=False)

    _patch(array, "identify", lenient)


def one_commit_a_checkpoint():
    async def checkpoint(self):
        mark = self._journal.mark()
        await self._transfers.flush(self._roster.serving)
        self._journal.publish(mark)
        await self._superblocks.commit()
        self._journal.reclaim(mark)

    _patch(checkpoints.Checkpoints, "_checkpoint", checkpoint)


def forgetful_members_trusted():
    async def none(*_):
        return set(), set()

    _patch(recovery, "proven_begun", lambda *_: set())
    _patch(evidence.Evidence, "seemingly_begun", none)


def writes_ignore_disputes():
    def unaware(reader):
        reader = copy(reader)
        reader._disputes = _Overriding(reader._disputes, rows=())
        return reader

    _hand_over(parity.ParityPlanner, "_disputes", lambda disputes: _Overriding(disputes, rows=()))
    _hand_over(parity.ParityPlanner, "_reader", unaware)


def disputes_forgotten_at_a_start():
    init = disputes.Disputes.__init__
    _patch(
        disputes.Disputes,
        "__init__",
        lambda self, found, *rest: init(self, replace(found, disputed=()), *rest),
    )


def rebuild_unchecked():
    async def trust(rows, _pacer):
        return [crosscheck.Verdict(rows, True, [], rows.spare >= 0)]

    def trusting(crosschecker):
        crosschecker = copy(crosschecker)
        crosschecker.judge = trust
        return crosschecker

    _hand_over(rebuild.Rebuild, "_crosschecker", trusting)


def resync_needs_all_data():
    recomputer, settle = recomputing.ParityRecomputer, recomputing.ParityRecomputer._settle
    _patch(recomputer, "_settle", lambda self, verdict: settle(self, verdict._replace(decodable=False)))


def repair_is_no_update():
    def without_intent(updater):
        def update(start, end):
            made = updater.update(start, end)
            made.regions = range(0)
            return made

        return _Overriding(updater, update=update)

    _hand_over(scrub.Scrub, "_updater", without_intent)


def unchecked_parity_trusted():
    _patch(unchecked.Unchecked, "touch", lambda *_: False)


def uneven_zones_joined():
    _patch(zones.Zones, "even_until", lambda _zones, _unit, _start, end: end)


def clients_not_held_back():
    _patch(gate.Gate, "close", nothing)


def _hand_over(part, name, alter):
    """Gives one part an altered version of something that it uses."""
    init = part.__init__

    def altering(self, *arguments):
        init(self, *arguments)
        setattr(self, name, alter(getattr(self, name)))

    _patch(part, "__init__", altering)


class _Overriding:
    def __init__(self, original, **attributes):
        self.__dict__.update(attributes, _original=original)

    def __getattr__(self, name):
        return getattr(self._original, name)


def _patch(owner, name, replacement):
    assert hasattr(owner, name)
    setattr(owner, name, replacement)
