"""Reading rows: by a hedged gather where parity can be trusted, and otherwise by a crosscheck.

A gather counts a member out for its whole span, and a crosscheck counts each sector alone. So a gather that
fails is followed by one too: more than m members may each have a bad sector, and yet no row be lost.
"""

import errno
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from toleraid.drives import Priority

from ..basics.tasks import Future, Halted, spawn
from ..members.member import Member
from ..records.disputes import Disputes
from .assisted import assist, pays
from .bands import ReadDone, Want, rows_of
from .crosscheck import Crosschecker
from .gather import Gather, Gatherer, ShardRead

Part = tuple[Sequence[Want], ReadDone]
"""What a request wants of one band, and who takes it."""


class RowReader:
    def __init__(self, gatherer: Gatherer, disputes: Disputes, crosschecker: Crosschecker) -> None:
        self._gatherer = gatherer
        self._disputes = disputes
        self._crosschecker = crosschecker

    @property
    def may_assist(self) -> bool:
        return self._gatherer.hedging.may_assist

    @property
    def expects_no_detour(self) -> bool:
        """Decoding as a rule costs least when each stripe is read by itself."""
        hedging = self._gatherer.hedging
        if hedging.may_assist or hedging.extra_at_once or self._disputes.rows:
            return False
        return all(member is not None for member in self._gatherer.roster.whole)

    def read_across(self, wants: Sequence[Want], done: ReadDone) -> None:
        """Several stripes in one lock bucket, hedged but not crosschecked."""
        _SpanGather(self._gatherer, wants, done).start()

    def read(self, wants: Sequence[Want], done: ReadDone) -> None:
        """Of one stripe, with no lock held."""
        if self._disputes.rows and self._can_correct(wants):
            spawn(self._read_crosschecked(wants, done))
        else:
            _ClientGather(self, wants, done).start()

    def read_adjacent(self, parts: Sequence[Part]) -> None:
        """Stripes that follow one another in one lock bucket, with one sub-request a member if that pays."""
        gatherer, wants = self._gatherer, [want for part in parts for want in part[0]]
        if not (pays(gatherer, wants) and assist(gatherer, wants, partial(self._hand_out, parts))):
            for part in parts:
                self.read(*part)

    async def fetch(self, wants: Sequence[Want]) -> Sequence[memoryview] | None:
        """For a caller that holds the rows. None if the shards can be neither read nor worked out."""
        if not wants:
            return ()
        gatherer = self._gatherer
        if not (self._disputes.rows and self._disputes.touch(*rows_of(gatherer.geometry, wants))):
            result: Future[Sequence[memoryview] | None] = Future(gatherer.loop)
            Gather(gatherer, wants, partial(_on_fetched, result), locked=True).start()
            if (found := await result) is not None:
                return found
        return await self._crosschecker.salvage(wants, Priority.FOREGROUND)

    def _can_correct(self, wants: Sequence[Want]) -> bool:
        """It takes two spare shards to name a culprit, and one to do without a known one."""
        gatherer, needed = self._gatherer, min(2, self._disputes.suspects.bit_count())
        return gatherer.roster.redundancy >= needed and self._disputes.touch(
            *rows_of(gatherer.geometry, wants)
        )

    def _hand_out(self, parts: Sequence[Part], results: list[memoryview | None]) -> None:
        at = 0
        for wants, done in parts:
            found, at = results[at : at + len(wants)], at + len(wants)
            if again := [want for want, buffer in zip(wants, found, strict=True) if buffer is None]:
                _SecondGather(self, again, partial(_fill_in, found, done)).start()
            else:
                _fill_in(found, done, 0, ())

    async def _read_crosschecked(self, wants: Sequence[Want], done: ReadDone) -> None:
        gatherer = self._gatherer
        found, (start, end) = None, rows_of(gatherer.geometry, wants)
        holds = await gatherer.locks.take(start, end, exclusive=False)
        size = (end - start) * (gatherer.geometry.slots + len(wants))
        if granted := gatherer.budget.claim(size):
            await granted
        with suppress(Halted):
            found = await self._crosschecker.salvage(wants, Priority.FOREGROUND)
        gatherer.budget.release(size)
        gatherer.locks.release(*holds)
        done(errno.EIO if found is None else 0, found or ())


class _ClientGather(Gather):
    __slots__ = ("_reader",)

    def __init__(self, reader: RowReader, wants: Sequence[Want], done: ReadDone) -> None:
        super().__init__(reader._gatherer, wants, done)
        self._reader = reader

    def may_merge(self, read: ShardRead) -> bool:
        """Whole chunks are what large reads are made of. After an error, `on_failure` asks again alone."""
        return read.length == self.gatherer.geometry.chunk_bytes and not read.member.pace.suspect

    def on_failure(self) -> None:
        spawn(self._reader._read_crosschecked(self.wants, self.done))


class _SpanGather(Gather):
    __slots__ = ()

    def spans_stripes(self) -> bool:
        return True

    def may_merge(self, read: ShardRead) -> bool:
        return not read.member.pace.suspect


class _SecondGather(_ClientGather):
    """For a read that has been through the queues once already."""

    __slots__ = ()

    def _ask(self, member: Member, slot: int, start: int, end: int, spare: bool = False) -> ShardRead:
        read = super()._ask(member, slot, start, end, spare)
        read.queue.hurry(read)
        return read


def _fill_in(found: list[memoryview | None], done: ReadDone, error: int, rest: Sequence[memoryview]) -> None:
    others = iter(rest)
    done(error, () if error else [next(others) if buffer is None else buffer for buffer in found])


def _on_fetched(result: Future[Sequence[memoryview] | None], error: int, found: Sequence[memoryview]) -> None:
    result.set(None if error else found)
