"""The findings, after section 4 of The Tail at Store. These fields are the JSON keys."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from ..dates import DAY_SECONDS
from ..errors import AdvisorError
from .devices import mixes_nvme_with_others
from .options import Options
from .ratios import ENOUGH_DRIVES, Figures, Flags, Ratios, TooFewPeersError, compare
from .sources import read_logs
from .tally import Group

TAILS = 3

_DIGITS = 4


@dataclass(frozen=True)
class DriveReport:
    name: str
    group: str
    windows: int
    slow_windows: int
    slow_read_windows: int | None
    slow_write_windows: int | None
    """By that kind of operation alone. None if the log does not tell them apart."""
    median_slowdown: float
    max_slowdown: float
    mean_latency_ms: float | None
    episodes: int
    longest_episode_windows: int
    overloaded_slow_windows: int | None
    """Those in which it also had more work than its peers. None if the log does not tell."""


@dataclass(frozen=True)
class GroupReport:
    name: str
    drives: int
    windows: int
    tail_windows: int
    start: str | None
    end: str | None


@dataclass(frozen=True)
class Tail:
    """The drive that read slowest in each window, or the second or third: what is left after hedging."""

    rank: int
    hedging_parities: int
    tail_windows: int
    median_slowdown: float
    mean_slowdown: float
    p99_slowdown: float
    max_slowdown: float
    time_saved_percent: float


@dataclass(frozen=True)
class Episodes:
    count: int
    cut_short: int
    """By the log's end or a gap in it, so they may have been longer."""
    median_windows: float | None
    longest_windows: int | None
    recurrences: int
    recurrences_within_day: int
    median_recurrence_seconds: float | None


@dataclass(frozen=True)
class Imbalance:
    """Counts of drive windows, among those for which the measure is known."""

    slow_windows: int
    imbalanced_windows: int
    slow_and_imbalanced_windows: int


@dataclass(frozen=True)
class LeftOut:
    name: str
    group: str
    reason: str


@dataclass(frozen=True)
class Stall:
    name: str
    seconds: float


@dataclass(frozen=True)
class Report:
    window_seconds: float
    threshold: float
    windows: int
    tail_windows: int
    skipped_windows: int
    drive_windows: int
    slow_windows: int
    drives: list[DriveReport]
    groups: list[GroupReport]
    tails: list[Tail]
    episodes: Episodes
    imbalance: dict[str, Imbalance | None]
    stalls: list[Stall]
    left_out: list[LeftOut]


@dataclass(frozen=True)
class _Episode:
    windows: int
    cut_short: bool
    windows_since_last: int | None
    """None unless the drive was seen to recover in between."""


def measure(paths: Sequence[str], options: Options, warnings: list[str]) -> list[Ratios]:
    """Raises AdvisorError or TextFileError. Warnings are added to the list even then."""
    tally = read_logs(paths, options, warnings)
    tally.check_patterns()
    every = list(tally.groups.values())
    groups, failures = [], []
    for group, name in zip(every, _short_names(every), strict=True):
        try:
            groups.append(compare(group, name, options))
        except TooFewPeersError as error:
            if any(drive.left_out != "not chosen" for drive in group.drives.values()) or len(every) == 1:
                failures.append(str(error))
    if not groups:
        warnings += failures[1:]
        raise AdvisorError(failures[0] if failures else "No drive is left to compare. Check --exclude.")
    warnings += failures
    for ratios in groups:
        warnings += _cautions(ratios)
    return groups if len(every) == 1 else [_with_group_in_names(ratios) for ratios in groups]


def summarise(groups: Sequence[Ratios], options: Options) -> Report:
    threshold, drives, episodes = options.threshold, [], list[_Episode]()
    for group in groups:
        for column in range(len(group.drives)):
            own = _episodes(group, column, threshold)
            drives.append(_drive(group, column, own, threshold))
            episodes += own
    group_reports = [_group(group, options) for group in groups]
    return Report(
        window_seconds=options.window_seconds,
        threshold=threshold,
        windows=sum(len(group.windows) for group in groups),
        tail_windows=sum(group.tail_windows for group in group_reports),
        skipped_windows=sum(group.passed_windows for group in groups),
        drive_windows=sum(drive.windows for drive in drives),
        slow_windows=sum(drive.slow_windows for drive in drives),
        drives=drives,
        groups=group_reports,
        tails=_tails(groups, threshold),
        episodes=_timing(episodes, options.window_seconds),
        imbalance={what: _imbalance(groups, what, threshold) for what in groups[0].imbalance},
        stalls=[Stall(n, _rounded(s)) for group in groups for n, s in group.stalled_seconds.items()],
        left_out=[LeftOut(n, group.name, why) for group in groups for n, why in group.left_out.items()],
    )


def longest_tails(groups: Sequence[Ratios]) -> Figures:
    """By window and rank. A window with fewer drives than ranks repeats its fastest."""
    ranks = min(TAILS, max(len(group.drives) for group in groups))
    parts = []
    for group in groups:
        last = np.isfinite(group.slowdown).sum(axis=1, keepdims=True) - 1
        ranked = -np.sort(-group.read_slowdown, axis=1)
        parts.append(np.take_along_axis(ranked, np.minimum(np.arange(ranks), last), axis=1))
    return np.concatenate(parts)


def is_slow(ratios: Figures, threshold: float) -> Flags:
    """Sums of decimals can put exactly twice a hair below 2."""
    return ratios >= threshold * (1 - 1e-9)


def _short_names(groups: Sequence[Group]) -> list[str]:
    """A lone file goes by its own name, and paths lose the folders that they all share."""
    is_alone = len(groups) == 1
    full = [
        min(group.files) if len(group.files) == 1 and is_alone and os.path.isabs(group.name) else group.name
        for group in groups
    ]
    paths = [name for name in full if os.path.isabs(name)]
    shared = os.path.commonpath([os.path.dirname(path) for path in paths]) if paths else ""
    names = [os.path.relpath(name, shared) if os.path.isabs(name) else name for name in full]
    uses = Counter(names)
    return [n if uses[n] == 1 else f"{n} [{group.form}]" for n, group in zip(names, groups, strict=True)]


def _with_group_in_names(group: Ratios) -> Ratios:
    def full(drive: str) -> str:
        return f"{group.name}/{drive.lstrip('/')}"

    return replace(
        group,
        drives=list(map(full, group.drives)),
        stalled_seconds={full(drive): seconds for drive, seconds in group.stalled_seconds.items()},
        left_out={full(drive): why for drive, why in group.left_out.items()},
    )


def _cautions(group: Ratios) -> list[str]:
    cautions = {
        "has only two busy drives, so each is measured against the faster. That says little unless they are"
        " alike, as in a mirror": len(group.drives) < ENOUGH_DRIVES,
        "mixes NVMe with other drives, which are hardly peers. Choose with --drives": mixes_nvme_with_others(
            group.drives
        ),
        "has no two windows in a row, so nothing shows how long a slowdown lasts. Give a longer --window": (
            len(group.windows) > ENOUGH_DRIVES and np.diff(group.windows).min() > 1
        ),
    }
    return [f"{group.name} {caution}." for caution, applies in cautions.items() if applies]


def _episodes(group: Ratios, column: int, threshold: float) -> list[_Episode]:
    """Runs of slow windows. One in which the drive was not compared ends a run, but is no recovery."""
    seen = np.isfinite(group.slowdown[:, column])
    windows, slow = group.windows[seen], is_slow(group.slowdown[seen, column], threshold)
    follows = np.concatenate([[False], np.diff(windows) == 1, [False]])
    continues = follows & np.concatenate([[False], slow[1:] & slow[:-1], [False]])
    firsts, lasts = (np.flatnonzero(slow & ~joined).tolist() for joined in (continues[:-1], continues[1:]))
    episodes = []
    for before, first, last in zip([-1, *lasts], firsts, lasts, strict=False):
        since = int(windows[first] - windows[before]) - 1 if 0 <= before < first - 1 else None
        episodes.append(_Episode(last - first + 1, not (follows[first] and follows[last + 1]), since))
    return episodes


def _drive(group: Ratios, column: int, episodes: Sequence[_Episode], threshold: float) -> DriveReport:
    slowdown, latency_ms = group.slowdown[:, column], group.latency_ms[column]
    slow = is_slow(slowdown, threshold)
    load = np.fmax.reduce([figures[:, column] for figures in group.imbalance.values()])
    by_kind = group.by_kind
    reads, writes = (
        (None, None) if by_kind is None else is_slow(by_kind[:, column], threshold).sum(axis=0).tolist()
    )
    return DriveReport(
        name=group.drives[column],
        group=group.name,
        windows=int(np.isfinite(slowdown).sum()),
        slow_windows=int(slow.sum()),
        slow_read_windows=reads,
        slow_write_windows=writes,
        median_slowdown=_rounded(np.nanmedian(slowdown)),
        max_slowdown=_rounded(np.nanmax(slowdown)),
        mean_latency_ms=_rounded(latency_ms) if np.isfinite(latency_ms) else None,
        episodes=len(episodes),
        longest_episode_windows=max((episode.windows for episode in episodes), default=0),
        overloaded_slow_windows=None if np.isnan(load).all() else int(is_slow(load[slow], threshold).sum()),
    )


def _group(group: Ratios, options: Options) -> GroupReport:
    start, end = (
        f"{datetime.fromtimestamp(n * options.window_seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
        if group.dated
        else None
        for n in (group.windows[0], group.windows[-1] + 1)
    )
    tail_windows = int(is_slow(group.slowdown, options.threshold).any(axis=1).sum())
    return GroupReport(group.name, len(group.drives), len(group.windows), tail_windows, start, end)


def _tails(groups: Sequence[Ratios], threshold: float) -> list[Tail]:
    tails = longest_tails(groups).T
    return [
        Tail(
            rank=parities + 1,
            hedging_parities=parities,
            tail_windows=int(is_slow(tail, threshold).sum()),
            median_slowdown=_rounded(np.median(tail)),
            mean_slowdown=_rounded(tail.mean()),
            p99_slowdown=_rounded(np.quantile(tail, 0.99, method="inverted_cdf")),
            max_slowdown=_rounded(tail.max()),
            time_saved_percent=_rounded(100 * (1 - tail.mean() / tails[0].mean())),
        )
        for parities, tail in enumerate(tails)
    ]


def _timing(episodes: Sequence[_Episode], window_seconds: float) -> Episodes:
    lengths = [episode.windows for episode in episodes]
    gaps = [each.windows_since_last * window_seconds for each in episodes if each.windows_since_last]
    return Episodes(
        count=len(episodes),
        cut_short=sum(episode.cut_short for episode in episodes),
        median_windows=float(np.median(lengths)) if lengths else None,
        longest_windows=max(lengths, default=None),
        recurrences=len(gaps),
        recurrences_within_day=sum(gap <= DAY_SECONDS for gap in gaps),
        median_recurrence_seconds=float(np.median(gaps)) if gaps else None,
    )


def _imbalance(groups: Sequence[Ratios], what: str, threshold: float) -> Imbalance | None:
    load = np.concatenate([group.imbalance[what].ravel() for group in groups])
    if not (known := np.isfinite(load)).any():
        return None
    slow = is_slow(np.concatenate([group.slowdown.ravel() for group in groups])[known], threshold)
    imbalanced = is_slow(load[known], threshold)
    return Imbalance(int(slow.sum()), int(imbalanced.sum()), int((slow & imbalanced).sum()))


def _rounded(figure: float) -> float:
    return round(float(figure), _DIGITS)
