"""The MTTDL of one array.

All of its stripes lie on the same drives, so a drive's death strikes them once, not once each. But a rebuild
must read every one of them, and cannot begin before there is a drive to rebuild onto.
"""

import math
from dataclasses import dataclass

from ..markov import Losses, mean_time_to_loss
from .cells import SECONDS_PER_YEAR
from .choices import Scheme

_SECTOR_BYTES = 4096

_State = tuple[int, int]
"""Members missing, and good drives at hand to take their places."""


@dataclass(frozen=True)
class Drives:
    count: int
    usable_bytes: int
    """Of each."""
    afr: float
    """Failures per drive-year."""
    rebuild_bytes_per_second: float
    replace_seconds: float
    """Until someone swaps the dead drives for new ones."""
    unreadable_per_bit: float

    @property
    def rebuild_seconds(self) -> float:
        return self.usable_bytes / self.rebuild_bytes_per_second


def array_mttdl_years(drives: Drives, scheme: Scheme, spares: int, losses: Losses) -> float:
    """`losses` are per year."""
    rebuild_rate = SECONDS_PER_YEAR / drives.rebuild_seconds
    replace_rate = SECONDS_PER_YEAR / max(drives.replace_seconds, 1)
    moves: list[tuple[_State, _State | None, float]] = []
    for missing, rates in enumerate(losses):
        bad_rows = _expected_bad_rows(drives, scheme.width - missing, scheme.parity - missing)
        for at_hand in range(spares + missing + 1):
            state = missing, at_hand
            moves.append((state, (missing, spares + missing), replace_rate))
            for more, rate in enumerate(rates):
                moves.append(
                    (state, (missing + more, at_hand) if missing + more <= scheme.parity else None, rate)
                )
            if at_hand:
                moves.append((state, (missing, at_hand - 1), at_hand * drives.afr))
            if at_hand and missing:
                moves.append((state, (missing - 1, at_hand - 1), rebuild_rate * math.exp(-bad_rows)))
                moves.append((state, None, rebuild_rate * -math.expm1(-bad_rows)))
    return mean_time_to_loss((0, spares), moves)


def _expected_bad_rows(drives: Drives, members: int, parities_left: int) -> float:
    """Rows of sectors in which more are unreadable than parity can make up for."""
    bad = -math.expm1(-drives.unreadable_per_bit * 8 * _SECTOR_BYTES)
    chance = sum(
        math.comb(members, count) * bad**count * (1 - bad) ** (members - count)
        for count in range(parities_left + 1, members + 1)
    )
    return chance * drives.usable_bytes / _SECTOR_BYTES
