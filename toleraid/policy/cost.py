"""Choosing between the normal and the system-assisted mode of a read.

This is section III-C of "Mitigate HDD Fail-Slow by Pro-actively Utilizing System-level Data
Redundancy". The paper has drives report their own statistics. No drive does, so the host infers them.
"""

from typing import Final

_GAIN: Final = 1 / 32
_SLOW_GAIN: Final = 1 / 256  # Failures are rare, so their rate needs a longer memory.
_RETRY_GAIN: Final = 1 / 8
_WARM_UP_OPERATIONS: Final = 16
_MEDIANS_FOR_A_RETRY: Final = 2.5  # A disk's longest seek and a whole turn take about 2.
# The sum of equation 3 has no limit once a drive is never idle.
_MOST_UTILISATION: Final = 0.95


def followers(utilisation: float, queued: int) -> float:
    """Equation 3 for Poisson arrivals: how many later operations join a queue before it empties."""
    idle = 1 - utilisation
    return utilisation * (queued + 1 / idle) / (idle * idle)


class Estimates:
    """Running estimates for one drive. Before any evidence, nothing speaks for assistance."""

    __slots__ = (
        *("service_seconds", "retry_seconds", "sector_failure", "utilisation", "removal_chance"),
        *("_count", "_last_end", "_median", "_gap", "_failures", "_sectors"),
    )

    def __init__(self) -> None:
        self.service_seconds = 0.0
        """Of one operation, without retries or queueing."""
        self.retry_seconds = 0.0
        self.sector_failure = 0.0
        self.utilisation = 0.0
        """The arrival rate times the service time."""
        self.removal_chance = 0.0
        """For a system-assisted sub-request that has to wait in the host's queue."""
        self._count = 0
        self._last_end = float("-inf")
        self._median = self._gap = self._failures = self._sectors = 0.0

    def served(self, started_at: float, now: float, sectors_read: int, missed: bool | None) -> None:
        """Any operation has ended. `missed` is None unless it ran with retries off.

        A busy drive spent the time since its last completion on this one, in whatever order it
        works. A read that took far longer than is usual there is taken for a retry.
        """
        gap, self._last_end = now - self._last_end, now
        seconds = min(gap, now - started_at)
        self._count = count = self._count + 1
        if count > 1:
            self._gap += (gap - self._gap) * max(_GAIN, 1 / (count - 1))
        # A median, because frequent retries would raise a mean until they passed for usual.
        gain, median = max(_GAIN, 1 / count), self._median or seconds
        self._median = median * (1 + gain) if seconds > median else median / (1 + gain)

        usual_limit, failed = _MEDIANS_FOR_A_RETRY * median, bool(missed)
        if seconds > usual_limit and sectors_read and missed is None and count > _WARM_UP_OPERATIONS:
            failed, retry = True, self.retry_seconds
            self.retry_seconds += (max(0, seconds - self.service_seconds) - retry) * (
                _RETRY_GAIN if retry else 1
            )
        else:
            self.service_seconds += (min(seconds, usual_limit) - self.service_seconds) * gain
        if self._gap:
            self.utilisation = min(_MOST_UTILISATION, self.service_seconds / self._gap)
        if sectors_read:
            self._failures += failed - self._failures * _SLOW_GAIN
            self._sectors += sectors_read - self._sectors * _SLOW_GAIN
            self.sector_failure = self._failures / self._sectors

    def waited(self, removed: bool) -> None:
        self.removal_chance += (removed - self.removal_chance) * _GAIN

    def net_seconds(self, queued: int, must_wait: bool, wanted_sectors: int, can_fail_fast: bool) -> float:
        """This drive's term of equation 4. If the terms add up to more than 0, assistance pays."""
        # What goes straight to the drive cannot be removed.
        removal = self.removal_chance if must_wait else 0.0
        if not wanted_sectors:
            each = (removal - 1) * self.service_seconds
        else:
            each = removal * self.service_seconds
            if can_fail_fast:
                each += (1 - (1 - self.sector_failure) ** wanted_sectors) * self.retry_seconds
        return each * followers(self.utilisation, queued)
