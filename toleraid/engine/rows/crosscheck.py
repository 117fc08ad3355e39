"""Working out what rows hold when their shards cannot be taken at their word.

Every shard is read, and the spare ones check the rest. With r symbols to spare, members that hold up to
r/2 of them are found wrong by leaving them out until the rest agree: no other set that small can explain
the same group. Where the shards disagree and no culprit is certain, each is only what its own member says,
and nothing is derived from them, then or when there is no spare left to show it.
Whatever mends goes through here, so it never spreads damage.

Rows that a crash left in doubt may be torn, which is nobody's fault. Their data counts as it is found, and
their parity only if a spare symbol confirms it. In rows that are unchecked since an adoption the data counts
as it is found too, and what is missing comes from the first parity, as under md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from toleraid.drives import Loop, Pool, Priority
from toleraid.ondisk import Geometry

from ..basics.events import Event
from ..basics.ranges import RangeSet
from ..basics.tasks import Pacer
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.disputes import Disputes
from ..records.losses import Losses
from ..records.unchecked import Unchecked
from ..records.unsynced import Unsynced
from .bands import Want, rows_of
from .codewords import Codewords
from .shards import ShardReader


class Verdict(NamedTuple):
    rows: Codewords
    """One group, unless they agree."""
    agree: bool
    wrong: list[int]
    """The symbols of the culprits, where those are certain."""
    decodable: bool
    """The symbols that are not wrong tell what all the others should be."""

    def values(self, symbols: Iterable[int]) -> dict[int, memoryview]:
        """Of those that can be told."""
        sound, wanted = self.rows.without(self.wrong), list(symbols)
        known = {symbol: sound[symbol] for symbol in wanted if symbol in sound}
        lacking = [symbol for symbol in wanted if symbol not in sound and self.decodable]
        return known | self.rows.derive(sound, lacking)

    @property
    def unreadable(self) -> list[int]:
        return [symbol for symbol in self.rows.members if symbol not in self.rows.symbols]


class Contents(NamedTuple):
    """What one slot should hold in some rows."""

    start: int
    data: memoryview
    unknown: RangeSet

    def cut(self, start: int, end: int) -> memoryview:
        return self.data[start - self.start : end - self.start]


class Crosschecker:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        losses: Losses,
        shards: ShardReader,
    ) -> None:
        self.on_read_error: Event[[Member, int, int]] = Event()
        self.on_lost_row: Event[[int]] = Event()
        self.on_guessed_row: Event[[int]] = Event()
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._losses = losses
        self._shards = shards

    async def check(self, start: int, end: int, priority: Priority) -> list[Verdict]:
        """As `ShardReader.read_all`. It records disputed rows and lost blocks."""
        verdicts, pacer = [], Pacer(self._loop)
        for rows in await self._shards.read_all(start, end, priority):
            verdicts += await self.judge(rows, pacer)
        self._roster.check()
        for verdict in verdicts:
            self._note_losses(verdict)
        return verdicts

    def _note_losses(self, verdict: Verdict) -> None:
        rows = verdict.rows  # Where culprits are known, it is decodable.
        untold = [] if verdict.decodable else [s for s in range(rows.code.data) if s not in rows.symbols]
        offsets = [self._geometry.array_offset(s // rows.per_shard, rows.start_of(s)) for s in untold]
        self._losses.note(rows.start, rows.end, [(offset, offset + rows.symbol_bytes) for offset in offsets])

    async def judge(self, rows: Codewords, pacer: Pacer) -> list[Verdict]:
        await pacer.after(len(rows.symbols))
        sound = rows.agree()
        # With no spare symbol they always agree, and only a dispute can tell their groups apart.
        if sound and (rows.spare or not self._disputes.touch(rows.start, rows.end)):
            return [self._of_agreeing(rows)]
        verdicts, candidates = [], _candidates(rows)
        for group in rows.groups():
            await pacer.after(len(rows.symbols))
            if sound or group.agree():
                verdicts.append(self._of_agreeing(group))
            else:
                verdicts.append(await self._of_disagreeing(group, candidates, pacer))
        return verdicts

    def _of_agreeing(self, rows: Codewords) -> Verdict:
        torn = self._unsynced.doubts(rows.start, rows.end) and not self._unsynced.forced
        tainted = bool(self._suspected(rows)) and not self._disputes.overruled
        return Verdict(rows, True, [], rows.spare >= (torn or tainted))

    async def _of_disagreeing(self, group: Codewords, candidates: list[list[int]], pacer: Pacer) -> Verdict:
        torn = self._unsynced.doubts(group.start, group.end)
        is_disputed = self._disputes.touch(group.start, group.end)
        if torn and not is_disputed:
            return Verdict(group, False, [], self._unsynced.forced)
        if self._unchecked.touch(group.start, group.end) and not is_disputed:
            if len(group.data()) < group.code.data:
                self.on_guessed_row.emit(group.start)
            return Verdict(group, False, [], True)
        # Members that were convicted in these rows before need no second conviction, only leaving out.
        known = self._suspected(group)
        wrong = await _attribute(group, [*candidates, *[known] * (0 < len(known) <= group.spare)], pacer)
        wrong = wrong or await self._attribute_with_old_copies(group, pacer)
        self._disputes.open(group.start, group.end, map(group.slot_of, wrong or group.symbols))
        return Verdict(group, False, wrong, bool(wrong) or (torn and self._unsynced.forced))

    def _suspected(self, rows: Codewords) -> list[int]:
        suspects = self._disputes.suspects if self._disputes.touch(rows.start, rows.end) else 0
        return [symbol for symbol in rows.symbols if suspects >> rows.slot_of(symbol) & 1] if suspects else []

    async def _attribute_with_old_copies(self, group: Codewords, pacer: Pacer) -> list[int]:
        """A member that is catching up mostly holds what it did. Where that fits, it settles the case."""
        symbols = dict(group.symbols)
        for slot in group.slots:
            lacking = [symbol for symbol in group.symbols_of(slot) if symbol not in group.members]
            for member in self._roster.writers[slot][:1] if lacking else ():
                if old := await self._transfers.read_rows(
                    member, group.start, group.end, Priority.BACKGROUND
                ):
                    symbols |= {
                        s: data for s, data in group.cut(slot, old, group.start).items() if s in lacking
                    }
        if len(symbols) == len(group.symbols):
            return []
        wider = replace(group, symbols=symbols)
        heard = [wrong for wrong in _candidates(wider) if set(wrong) <= group.symbols.keys()]
        return await _attribute(wider, [wrong for wrong in heard if len(wrong) <= group.spare], pacer)

    async def true_contents(
        self,
        slots: Iterable[int],
        start: int,
        end: int,
        priority: Priority,
        repairing: bool = False,
    ) -> dict[int, Contents]:
        """Of locked rows, as `ShardReader.read_all`."""
        contents = {slot: Contents(start, self._pool.take(end - start), RangeSet()) for slot in slots}
        pacer, unreadable = Pacer(self._loop), dict[Member, RangeSet]()
        for verdict in await self.check(start, end, priority):
            rows, size = verdict.rows, verdict.rows.symbol_bytes
            values = verdict.values([symbol for slot in contents for symbol in rows.symbols_of(slot)])
            for slot, found in contents.items():
                for symbol in rows.symbols_of(slot):
                    first = rows.start_of(symbol)
                    if symbol in values:
                        found.cut(first, first + size)[:] = values[symbol]
                    else:
                        found.unknown.add(first, first + size)
            # A repair reports nothing, or two bad sectors in one row would trigger each other for ever.
            for symbol in verdict.unreadable if verdict.decodable and not repairing else ():
                unreadable.setdefault(rows.members[symbol], RangeSet()).add(rows.start, rows.end)
            await pacer.after(len(rows.symbols))
        for member, ranges in unreadable.items():
            for first, last in ranges:
                self.on_read_error.emit(member, first, last)
        self._roster.check()
        return contents

    async def salvage(self, wants: Sequence[Want], priority: Priority) -> list[memoryview] | None:
        """Parts of locked rows. None unless all can be told."""
        start, end = rows_of(self._geometry, wants)
        contents = await self.true_contents({want[0] for want in wants}, start, end, priority)
        for slot, first, last in wants:
            if lost := contents[slot].unknown.within(first, last):
                self.on_lost_row.emit(lost[0][0])
                return None
        return [contents[slot].cut(first, last) for slot, first, last in wants]


def _candidates(rows: Codewords) -> list[list[int]]:
    """The symbols of each set of members that is small enough to be convicted, smallest first."""
    by_slot = [[symbol for symbol in rows.symbols_of(slot) if symbol in rows.symbols] for slot in rows.slots]
    sets = (
        [symbol for symbols in chosen for symbol in symbols]
        for count in range(1, rows.code.parity // rows.per_shard // 2 + 1)
        for chosen in combinations(filter(None, by_slot), count)
    )
    return [symbols for symbols in sets if 2 * len(symbols) <= rows.spare]


async def _attribute(group: Codewords, candidates: list[list[int]], pacer: Pacer) -> list[int]:
    for symbols in candidates:
        await pacer.after(len(group.symbols))
        if group.agree(excluded=symbols):
            return symbols
    return []
