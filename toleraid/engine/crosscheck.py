"""Working out what rows hold when their shards cannot be taken at their word.

Every shard is read, and the spare ones check the rest. With r symbols to spare, members that hold up to
r/2 of them are found wrong by leaving them out until the rest agree: no other set that small can explain
the same group. Where the shards disagree and no culprit is certain, each is only what its own member says,
and nothing is derived from them, then or when there is no spare left to show it.
Whatever mends goes through here, so it never spreads damage.

Rows that a crash left in doubt may be torn, which is nobody's fault. Their data counts as it is found, and
their parity only if a spare symbol confirms it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

from toleraid.drives import Priority

from .member import Member
from .ranges import RangeSet
from .survey import Rows, survey
from .tasks import Pacer

if TYPE_CHECKING:
    from .array import Array


class Verdict(NamedTuple):
    rows: Rows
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


async def crosscheck(array: Array, start: int, end: int, priority: Priority) -> list[Verdict]:
    """As `survey`. Rows that disagree become disputed."""
    verdicts, pacer = [], Pacer(array.loop)
    for rows in await survey(array, start, end, priority):
        verdicts += await judge(array, rows, pacer)
    array.roster.check()
    return verdicts


async def judge(array: Array, rows: Rows, pacer: Pacer) -> list[Verdict]:
    await pacer.after(len(rows.symbols))
    sound = rows.agree()
    # With no spare symbol they always agree, and only a dispute can tell their groups apart.
    if sound and (rows.spare or not array.disputes.touch(rows.start, rows.end)):
        return [_of_agreeing(array, rows)]
    verdicts, candidates = [], _candidates(rows)
    for group in rows.groups():
        await pacer.after(len(rows.symbols))
        if sound or group.agree():
            verdicts.append(_of_agreeing(array, group))
        else:
            verdicts.append(await _of_disagreeing(array, group, candidates, pacer))
    return verdicts


def _of_agreeing(array: Array, rows: Rows) -> Verdict:
    torn = array.resync.doubts(rows.start, rows.end) and not array.forced
    tainted = bool(_suspected(array, rows)) and not array.disputes.overruled
    return Verdict(rows, True, [], rows.spare >= (torn or tainted))


async def _of_disagreeing(array: Array, group: Rows, candidates: list[list[int]], pacer: Pacer) -> Verdict:
    torn = array.resync.doubts(group.start, group.end)
    if torn and not array.disputes.touch(group.start, group.end):
        return Verdict(group, False, [], array.forced)
    # Members that were convicted in these rows before need no second conviction, only leaving out.
    known = _suspected(array, group)
    wrong = await _attribute(group, [*candidates, *[known] * (0 < len(known) <= group.spare)], pacer)
    wrong = wrong or await _attribute_with_old_copies(array, group, pacer)
    array.disputes.open(group.start, group.end, map(group.slot_of, wrong or group.symbols))
    return Verdict(group, False, wrong, bool(wrong) or (torn and array.forced))


def _suspected(array: Array, rows: Rows) -> list[int]:
    suspects = array.disputes.suspects if array.disputes.touch(rows.start, rows.end) else 0
    return [symbol for symbol in rows.symbols if suspects >> rows.slot_of(symbol) & 1] if suspects else []


async def _attribute_with_old_copies(array: Array, group: Rows, pacer: Pacer) -> list[int]:
    """A member that is catching up mostly holds what it did. Where that fits, it settles the case."""
    symbols = dict(group.symbols)
    for slot in group.slots:
        lacking = [symbol for symbol in group.symbols_of(slot) if symbol not in group.members]
        for member in array.roster.writers[slot][:1] if lacking else ():
            if old := await array.transfers.read_rows(member, group.start, group.end, Priority.BACKGROUND):
                symbols |= {s: old[group.start_of(s) - group.start :][: group.symbol_bytes] for s in lacking}
    if len(symbols) == len(group.symbols):
        return []
    wider = replace(group, symbols=symbols)
    heard = [wrong for wrong in _candidates(wider) if set(wrong) <= group.symbols.keys()]
    return await _attribute(wider, [wrong for wrong in heard if len(wrong) <= group.spare], pacer)


def _candidates(rows: Rows) -> list[list[int]]:
    """The symbols of each set of members that is small enough to be convicted, smallest first."""
    by_slot = [[symbol for symbol in rows.symbols_of(slot) if symbol in rows.symbols] for slot in rows.slots]
    sets = (
        [symbol for symbols in chosen for symbol in symbols]
        for count in range(1, rows.code.parity // rows.per_shard // 2 + 1)
        for chosen in combinations(filter(None, by_slot), count)
    )
    return [symbols for symbols in sets if 2 * len(symbols) <= rows.spare]


async def _attribute(group: Rows, candidates: list[list[int]], pacer: Pacer) -> list[int]:
    for symbols in candidates:
        await pacer.after(len(group.symbols))
        if group.agree(excluded=symbols):
            return symbols
    return []


async def true_contents(
    array: Array,
    slots: Iterable[int],
    start: int,
    end: int,
    priority: Priority,
    repairing: bool = False,
) -> dict[int, Contents]:
    """Of locked rows, as `survey`."""
    contents = {slot: Contents(start, array.pool.take(end - start), RangeSet()) for slot in slots}
    pacer, unreadable = Pacer(array.loop), dict[Member, RangeSet]()
    for verdict in await crosscheck(array, start, end, priority):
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
            array.repairs.on_read_error(member, first, last)
    array.roster.check()
    return contents


async def salvage(
    array: Array, wants: Sequence[tuple[int, int, int]], priority: Priority
) -> list[memoryview] | None:
    """Parts of locked rows, each a slot, a start and an end. None unless all can be told."""
    start, end = array.geometry.whole_groups(min(want[1] for want in wants), max(want[2] for want in wants))
    contents = await true_contents(array, {want[0] for want in wants}, start, end, priority)
    for slot, first, last in wants:
        if lost := contents[slot].unknown.within(first, last):
            array.repairs.on_lost_row(lost[0][0])
            return None
    return [contents[slot].cut(first, last) for slot, first, last in wants]
