"""Joining sequential reads while some member is gone or slow.

A read that must be decoded fetches the rest of its rows, which are what the next reads want. Those that
arrive in one turn of the loop are therefore made as one, and none waits for a later turn. They are
answered together, which costs a sequential reader nothing: it needs them all.
"""

from collections.abc import Sequence
from functools import partial
from typing import Final

from toleraid.drives import Loop
from toleraid.ondisk import Geometry
from toleraid.policy import Hedging

from ..members.roster import Roster
from ..rows.bands import ReadDone
from .reads import Reads

_Request = tuple[int, int, ReadDone]
_MOST_STRIPES: Final = 3


class MergedReads:
    def __init__(
        self, loop: Loop, geometry: Geometry, roster: Roster, hedging: Hedging, reads: Reads
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._roster = roster
        self._hedging = hedging
        self._reads = reads
        self._end = -1
        self._held: list[_Request] = []

    def read(self, offset: int, length: int, done: ReadDone) -> None:
        """Like `Reads.read`."""
        follows = offset == self._end
        self._end = end = offset + length
        if not (follows and length < self._geometry.stripe_bytes and (self._held or self._must_decode())):
            self._start_held()
            self._reads.read(offset, length, done)
            return
        if not self._held:
            self._loop.before_wait(self._start_held)
        self._held.append((offset, length, done))
        stripe_bytes = self._geometry.stripe_bytes
        if not end % stripe_bytes or end - self._held[0][0] >= _MOST_STRIPES * stripe_bytes:
            self._start_held()

    def _must_decode(self) -> bool:
        return any(m is None or self._hedging.shuns(m.pace) for m in self._roster.whole)

    def _start_held(self) -> None:
        if not (requests := self._held):
            return
        self._held = []
        (offset, length, done), (last_offset, last_length, _) = requests[0], requests[-1]
        if len(requests) > 1:
            length, done = last_offset + last_length - offset, partial(self._hand_out, requests)
        self._reads.read(offset, length, done)

    def _hand_out(self, requests: list[_Request], error: int, views: Sequence[memoryview]) -> None:
        if error:  # None must fail for the sake of a neighbour's rows.
            for offset, length, done in requests:
                self._reads.read(offset, length, done)
            return
        left = list(reversed(views))
        for _, length, done in requests:
            share = []
            while length:
                view = left.pop()
                if len(view) > length:
                    left.append(view[length:])
                    view = view[:length]
                share.append(view)
                length -= len(view)
            done(0, share)
