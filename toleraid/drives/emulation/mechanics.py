"""A hard disk's arm and platter, and sectors that fail to read at the first pass."""

from collections.abc import Iterable
from math import log, log1p, sqrt
from random import Random

from ..device import SECTOR_BYTES, Op

SECTORS_PER_TRACK = 300
_SETTLE_SECONDS = 0.001
_MEAN_ROOT_OF_DISTANCE = 8 / 15  # Between two random points of the stroke.
_SPEED_TOLERANCE = 0.001


class Mechanics:
    """The whole stroke is spread over the drive, however small that is."""

    def __init__(self, size_bytes: int, rng: Random) -> None:
        self._size_bytes = size_bytes
        self._head = 0
        # Spindles are not synchronised.
        self._phase = rng.random()
        self._speed = 1 + rng.uniform(-_SPEED_TOLERANCE, _SPEED_TOLERANCE)

    def serve_nearest(
        self, ops: Iterable[Op], now: float, rpm: int, seek_seconds: float
    ) -> tuple[int, float]:
        """Which of these the head can reach first, as command queueing chooses, and its time in all."""
        turn = 60 / rpm * self._speed
        settle = min(_SETTLE_SECONDS, seek_seconds)
        stroke = (seek_seconds - settle) / _MEAN_ROOT_OF_DISTANCE / sqrt(self._size_bytes)
        track_bytes, head, angle = SECTORS_PER_TRACK * SECTOR_BYTES, self._head, now / turn + self._phase
        nearest, least, chosen = 0, float("inf"), None
        for index, op in enumerate(ops):
            if not op.buffers:
                if not index:
                    return 0, turn  # A flush or an unmap has no place, so it waits for its turn.
                continue
            seconds = 0.0  # The drive reads ahead.
            if op.offset != head:
                seek = settle + stroke * sqrt(abs(op.offset - head))
                seconds = seek + (op.offset / track_bytes - angle - seek / turn) % 1 * turn
            if seconds < least:
                nearest, least, chosen = index, seconds, op
        assert chosen
        self._head = chosen.offset + chosen.length
        return nearest, least + chosen.length / track_bytes * turn


def failing_sectors(rng: Random, sectors: int, chance: float, correlation: float) -> int:
    """A bit for each that fails. The sector after a failure is `correlation` times as likely to."""
    failing, at = 0, 0
    while True:
        if chance < 1:
            at += int(min(sectors, log(1 - rng.random()) / log1p(-chance)))  # The good ones in between.
        if at >= sectors:
            return failing
        failing |= 1 << at
        at += 1
        while at < sectors and rng.random() < chance * correlation:
            failing |= 1 << at
            at += 1
        at += 1
