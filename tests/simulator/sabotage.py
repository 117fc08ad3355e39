"""Safeguards to take away, to prove that the simulator notices. Compiled code cannot be patched."""

from toleraid.drives import Kind
from toleraid.engine import bitmaps, checkpoints, journal, locks, recovery, streams, superblocks, transfers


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


def _patch(owner, name, replacement):
    assert hasattr(owner, name)
    setattr(owner, name, replacement)
