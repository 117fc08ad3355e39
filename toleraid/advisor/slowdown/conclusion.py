"""What the findings come to, in a few sentences."""

from .report import DriveReport, Report
from .tally import listed

_PERSISTENT_SHARE = 0.25
_PERSISTENT_WINDOWS = 3
_NAMED = 3


def worst_first(report: Report) -> list[DriveReport]:
    return sorted(report.drives, key=lambda drive: (-drive.slow_windows, -drive.max_slowdown))


def conclude(report: Report) -> str:
    ranked = worst_first(report)
    sentences: list[str] = []
    if slow := [drive for drive in ranked if drive.slow_windows]:
        persistent = [drive for drive in slow if _is_persistent(drive)]
        sentences += map(_verdict, (persistent or slow)[:_NAMED])
        if others := [drive.name for drive in slow if drive not in (persistent or slow)[:_NAMED]]:
            sentences.append(f"Also slow at times: {listed(others, 2 * _NAMED)}.")
        sentences.append(_hedging(report))
    else:
        worst = ranked[0]
        sentences.append(
            f"No drive was slow: the worst, {worst.name}, reached {worst.max_slowdown:.2f} times the median,"
            f" and slow begins at {report.threshold:g}."
        )
        sentences += [
            f"But taken alone, {kind} were slow at times on {listed(names, 2 * _NAMED)}."
            for kind, names in _slow_by_kind(report).items()
            if names
        ]
    if report.stalls:
        longest = max(report.stalls, key=lambda stall: stall.seconds)
        sentences.append(f"Check {longest.name}, which hung for {longest.seconds:.0f} s in all.")
    return " ".join(sentences)


def _slow_by_kind(report: Report) -> dict[str, list[str]]:
    return {
        "reads": [drive.name for drive in report.drives if drive.slow_read_windows],
        "writes": [drive.name for drive in report.drives if drive.slow_write_windows],
    }


def _is_persistent(drive: DriveReport) -> bool:
    return drive.slow_windows >= max(_PERSISTENT_WINDOWS, _PERSISTENT_SHARE * drive.windows)


def _verdict(drive: DriveReport) -> str:
    when = f"{drive.slow_windows} of {drive.windows} windows" if drive.windows > 1 else "its only window"
    is_reads, is_writes = bool(drive.slow_read_windows), bool(drive.slow_write_windows)
    kind = "" if is_reads == is_writes else " on reads alone" if is_reads else " on writes alone"
    fact = f"{drive.name} was slow{kind} in {when}, by up to {drive.max_slowdown:.1f} times"
    if drive.overloaded_slow_windows is None:
        return f"{fact}: check it and its load." if _is_persistent(drive) else f"{fact}."
    if 2 * drive.overloaded_slow_windows > drive.slow_windows:
        return f"{fact}, but it had more work than its peers, which may be why."
    advice = ": check it, and think of replacing it" if _is_persistent(drive) else ""
    return f"{fact}, and load does not explain it{advice}."


def _hedging(report: Report) -> str:
    total = report.tails[0].tail_windows
    if not total:
        return "No reads were slow, so hedged reads would save nothing. Only a write stage hides slow writes."
    one, *two = (total - tail.tail_windows for tail in report.tails[1:])
    more = f", and with two {'all' if two[0] == total else two[0]}" if two else ""
    if total < report.tail_windows:
        return f"Reads were slow in {total} of the windows. Hedging with one parity would hide {one}{more}."
    hidden = "every tail window" if one == total else f"{one} of the {total} tail windows{more}"
    is_untold = any(drive.slow_windows and drive.slow_read_windows is None for drive in report.drives)
    doubt = " The log does not tell reads from writes, so that holds only if reads were slow." * is_untold
    return f"Hedging reads with one parity would hide {hidden}.{doubt}"
