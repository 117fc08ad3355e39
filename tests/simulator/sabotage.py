"""Safeguards to take away, to prove that the simulator notices. Compiled code cannot be patched."""

from dataclasses import replace

from toleraid.drives import OUT_OF_SPACE, Kind, guard
from toleraid.engine import (
    assembly,
    bitmaps,
    checkpoints,
    crosscheck,
    disputes,
    journal,
    locks,
    memory,
    parity,
    rebuild,
    recovery,
    resync,
    runs,
    scrub,
    streams,
    superblocks,
    transfers,
    volume,
)


async def nothing(*_):
    pass


def no_flush():
    _patch(transfers.Transfers, "_flush", nothing)


def no_locks():
    _patch(locks.RangeLocks, "acquire", lambda *_, **__: locks.Hold(0, 0, False))
    _patch(locks.RangeLocks, "release", lambda *_: None)


def no_version_check():
    _patch(locks.RangeLocks, "unchanged_since", lambda *_: True)


def no_journal():
    _patch(recovery, "_apply", nothing)


def journal_not_durable():
    class Volatile(journal.SubRequest):
        def __init__(self, _, *rest):
            super().__init__(Kind.WRITE, *rest)

    _patch(journal, "SubRequest", Volatile)


def old_records_revive():
    _patch(journal.Journal, "restart", lambda self: self._found_tails.clear())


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
            self._open = streams._Batch(self._array.loop, batch.offset, batch.payload)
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
    _patch(volume.Volume, "read", lambda self, *request: self._array.reads.read(*request))


def no_memory():
    _patch(memory.Memory, "check", lambda *_: None)


def splits_only_between_runs():
    original = assembly.went_its_own_way

    def by_epoch(state, own):
        entry = state.entry(own.member)
        return original(state, own) and (entry is None or own.epoch > entry.seen_epoch)

    _patch(assembly, "went_its_own_way", by_epoch)


def one_generation_allowed():
    identify = runs.identify

    async def lenient(*arguments):
        found = await identify(*arguments)
        return found and found._replace(other_copy_intact=False)

    _patch(runs, "identify", lenient)


def one_commit_a_checkpoint():
    async def checkpoint(self):
        array = self._array
        mark = array.journal.mark()
        await array.transfers.flush(array.roster.serving)
        array.journal.publish(mark)
        await array.superblocks.commit()
        array.journal.reclaim(mark)

    _patch(checkpoints.Checkpoints, "_checkpoint", checkpoint)


def forgetful_members_trusted():
    async def none(*_):
        return set(), set()

    _patch(recovery, "proven_begun", lambda *_: set())
    _patch(recovery, "seemingly_begun", none)


def writes_ignore_disputes():
    with_parity = parity.BandWrite.with_parity

    async def unaware(self):
        array = self._array
        self._array = _Overriding(array, disputes=_Overriding(array.disputes, rows=()))
        return await with_parity(self)

    _patch(parity.BandWrite, "with_parity", unaware)


def disputes_forgotten_at_a_start():
    init = disputes.Disputes.__init__
    _patch(
        disputes.Disputes,
        "__init__",
        lambda self, found, *rest: init(self, replace(found, disputed=()), *rest),
    )


def rebuild_unchecked():
    true_contents = rebuild.true_contents

    async def trusting(array, rows, pacer):
        return [crosscheck.Verdict(rows, True, [], rows.spare >= 0)]

    async def unchecked(array, *rest):
        return await true_contents(_Overriding(array, unchecked=True), *rest)

    judge = crosscheck.judge
    _patch(
        crosscheck,
        "judge",
        lambda array, *rest: (trusting if hasattr(array, "unchecked") else judge)(array, *rest),
    )
    _patch(rebuild, "true_contents", unchecked)


def resync_needs_all_data():
    settle = resync.Resync._settle
    _patch(resync.Resync, "_settle", lambda self, verdict: settle(self, verdict._replace(decodable=False)))


def repair_is_no_change():
    class Locked(scrub.Change):
        def __init__(self, array, start, end):
            super().__init__(array, start, end)
            self._regions = range(0)

    _patch(scrub, "Change", Locked)


class _Overriding:
    def __init__(self, original, **attributes):
        self.__dict__.update(attributes, _original=original)

    def __getattr__(self, name):
        return getattr(self._original, name)


def _patch(owner, name, replacement):
    assert hasattr(owner, name)
    setattr(owner, name, replacement)
