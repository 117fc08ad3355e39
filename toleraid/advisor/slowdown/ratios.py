"""Each drive of a group over the median of its peers, window by window.

As in the daemon, each kind of operation has its own median: a slowdown is the time that a drive took, over
the time that the medians allow for the same operations. Or one that only writes would look slow.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import AdvisorError, MisuseError
from .devices import is_known_drive, is_literal, matching, natural_order, unfixed_majors, why_no_drive
from .headings import READ, WRITE
from .options import Options
from .samples import Form
from .tally import (
    BYTES,
    LATENCY,
    LOAD,
    LOAD_SAMPLES,
    OPERATIONS,
    STALLED,
    SUMS,
    Drive,
    Group,
    Sums,
    check_size,
    listed,
)

Figures = NDArray[np.float64]
Flags = NDArray[np.bool_]

ENOUGH_DRIVES = 3

_FEWEST_PEERS = 2
_FEWEST_OPERATIONS = 10
_BUSY_MS = 1000.0  # A drive can be so slow that it completes fewer than that, and it is not idle.
_IDLE_SHARE = 0.05
_SPLIT_MIDDLE = 2.0


class TooFewPeersError(AdvisorError):
    """Other groups may still have enough."""


@dataclass(frozen=True)
class Ratios:
    """Figures are by window and drive, and NaN where a drive was not compared."""

    name: str
    dated: bool
    windows: NDArray[np.int64]
    """The numbers of those in which drives were compared."""
    passed_windows: int
    """How many others the log has."""
    span_seconds: float
    drives: list[str]
    slowdown: Figures
    by_kind: Figures | None
    """Of reads, and of writes, along a third axis. None if the log does not tell them apart."""
    imbalance: dict[str, Figures]
    latency_ms: Figures
    """By drive alone."""
    stalled_seconds: dict[str, float]
    left_out: dict[str, str]

    @property
    def read_slowdown(self) -> Figures:
        """What hedging could shorten. A drive with too few reads to judge keeps none waiting."""
        if self.by_kind is None:
            return self.slowdown
        return np.where(np.isnan(self.slowdown), np.nan, np.nan_to_num(self.by_kind[..., READ], nan=1.0))


def compare(group: Group, name: str, options: Options) -> Ratios:
    _leave_out_non_drives(group, options)
    names = _names(list(group.drives.values()))
    every = sorted(zip(names, group.drives.values(), strict=True), key=lambda pair: natural_order(pair[0]))
    drives = {label: drive for label, drive in every if not drive.left_out}
    windows = sorted({window for drive in drives.values() for window in (*drive.active, *drive.lagging)})
    check_size(len(windows) * len(drives))
    active = _dense([drive.active for drive in drives.values()], windows)
    sums = active + _dense([drive.lagging for drive in drives.values()], windows)
    with np.errstate(all="ignore"):
        busy, slowdown, by_kind, imbalance = _ratios(sums, active, group.form)
        transfers = [sums[..., at : at + 2].sum(axis=(0, 2)) for at in (LATENCY, OPERATIONS)]
        latency_ms = transfers[0] / transfers[1] * (1 if group.in_milliseconds else np.nan)

    # Where three drives ever work together, two that happen to be busy are too few to go by.
    counts = np.isfinite(slowdown).sum(axis=1)
    judged = counts >= max(_FEWEST_PEERS, min(ENOUGH_DRIVES, counts.max(initial=0)))
    kept = np.isfinite(slowdown[judged]).any(axis=0)
    left_out = {label: drive.left_out for label, drive in every if drive.left_out}
    for (label, drive), is_kept, worked in zip(drives.items(), kept.flat, busy.any(axis=0).flat, strict=True):
        if not is_kept:
            never_active = drive.other_state if not (drive.active or drive.lagging) else ""
            left_out[label] = never_active or ("without busy peers" if worked else "idle")
    stalls = zip(drives, sums[..., STALLED].sum(axis=0).tolist(), strict=True)
    stalled_seconds = {label: seconds for label, seconds in stalls if seconds}
    if not judged.any():
        hung = f" Check {listed(stalled_seconds)}, which hung." if stalled_seconds else ""
        raise TooFewPeersError(_why_nothing_compares(name, left_out) + hung)
    spans = [end.time for drive in drives.values() for span in drive.spans.values() for end in span]
    return Ratios(
        name=name,
        dated=group.dated,
        windows=np.array(windows)[judged],
        passed_windows=int((~judged).sum()),
        span_seconds=max(spans) - min(spans),
        drives=[label for label, is_kept in zip(drives, kept, strict=True) if is_kept],
        slowdown=slowdown[judged][:, kept],
        by_kind=by_kind[judged][:, kept] if group.tells_writes else None,
        imbalance={what: figures[judged][:, kept] for what, figures in imbalance.items()},
        latency_ms=latency_ms[kept],
        stalled_seconds=stalled_seconds,
        left_out=left_out,
    )


def by_reason(left_out: dict[str, str]) -> str:
    reasons = dict.fromkeys(left_out.values())
    return "; ".join(f"{listed((n for n in left_out if left_out[n] == why), 6)} ({why})" for why in reasons)


def _leave_out_non_drives(group: Group, options: Options) -> None:
    """`sd*` is not meant to take in partitions, but `loop*` means loop devices."""
    drives = [drive for drive in group.drives.values() if not drive.left_out]
    known = sum(is_known_drive(drive.name) for drive in drives)
    if not (known or options.drives or options.exclude) and len(unfixed_majors(d.name for d in drives)) > 1:
        raise MisuseError(
            f"The numbers of {listed(drive.name for drive in drives)} do not tell drives from volumes. "
            "Choose with --drives, or have sar or sadf print names, with -p."
        )
    if group.form is Form.HISTORY or not known:
        return
    # Among kernel names, any other is that of a volume, a pool or a total.
    has_strangers = not options.drives and (group.form is Form.IOSTAT or known >= _FEWEST_PEERS)
    for drive in drives:
        if not any(map(is_literal, matching(options.drives, group.name, drive.name))):
            is_stranger = has_strangers and not is_known_drive(drive.name)
            drive.left_out = why_no_drive(drive.name) or ("not a drive's name" if is_stranger else None)


def _names(drives: Sequence[Drive]) -> list[str]:
    """A new member may have the path of the one that it replaced."""
    uses = Counter(drive.name for drive in drives)
    return [drive.name if uses[drive.name] == 1 else f"{drive.name} [{drive.uuid[:8]}]" for drive in drives]


def _dense(drives: Sequence[Sums], windows: Sequence[int]) -> Figures:
    sums, rows = np.zeros((len(windows), len(drives), SUMS)), {n: row for row, n in enumerate(windows)}
    for column, drive in enumerate(drives):
        if drive:
            sums[[rows[number] for number in drive], column] = np.array(list(drive.values()))[:, :SUMS]
    return sums


def _ratios(sums: Figures, active: Figures, form: Form) -> tuple[Flags, Figures, Figures, dict[str, Figures]]:
    operations, latency, size = (sums[..., at : at + 3] for at in (OPERATIONS, LATENCY, BYTES))
    stalled_ms = sums[..., STALLED] * 1000
    if form is Form.TABLE:
        loads = np.moveaxis(sums[..., LOAD : LOAD + 3] / sums[..., LOAD_SAMPLES : LOAD_SAMPLES + 3], -1, 0)
        rate, throughput = loads[0], loads[2]
    else:
        rate, throughput = operations.sum(axis=-1), size.sum(axis=-1)

    def is_busy(count: Figures, ms: Figures) -> Flags:
        return count > 0 if form is Form.TABLE else (count >= _FEWEST_OPERATIONS) | (ms >= _BUSY_MS)

    # Requests go around a lagging member, so a few probes are all that there is to judge it by.
    lagged = (operations > active[..., OPERATIONS : OPERATIONS + 3]).any(axis=-1)
    busy = is_busy(operations.sum(axis=-1), latency.sum(axis=-1) + stalled_ms) | lagged
    if form is not Form.HISTORY:  # Members are known to be peers, however few reads a slow one is given.
        mean = (latency.sum(axis=-1) + stalled_ms) / np.maximum(operations.sum(axis=-1), 1)
        busy &= ~_is_bystander(np.where(np.isnan(rate), throughput, rate), mean) | (stalled_ms > 0)

    peer_operations, peer_latency, peer_size = (
        active[..., at : at + 3] for at in (OPERATIONS, LATENCY, BYTES)
    )
    peers = busy[..., None] & is_busy(peer_operations, peer_latency)
    usual_latency = _median(np.where(peers, peer_latency / peer_operations, np.nan))
    compared = np.where(usual_latency > 0, operations, 0)
    taken = np.where(usual_latency > 0, latency, 0).sum(axis=-1) + stalled_ms
    allowed = np.nansum(compared * usual_latency, axis=-1)
    # A drive that hung and completed nothing has held at least one operation for all that time.
    one_operation = np.fmax.reduce(usual_latency, axis=-1)
    slowdown = taken / np.where(allowed > 0, allowed, one_operation)
    measured = busy & (is_busy(compared.sum(axis=-1), taken) | (lagged & (taken > 0))) & np.isfinite(slowdown)
    # A hang holds up both kinds.
    kind_taken = latency + stalled_ms[..., None]
    kind_allowed = np.where(stalled_ms[..., None] > 0, np.maximum(operations, 1), operations) * usual_latency
    has_enough = is_busy(operations, kind_taken) | (stalled_ms > 0)[..., None] | (form is Form.HISTORY)
    by_kind = np.where(
        measured[..., None] & has_enough & (kind_allowed > 0), kind_taken / kind_allowed, np.nan
    )

    def over_median(figures: Figures) -> Figures:
        figures = np.where(measured, figures, np.nan)
        return figures / _median(figures)

    if form is Form.TABLE:
        size_ratio = over_median(loads[1])
    else:
        usual_size = _median(np.where(peers, peer_size / peer_operations, np.nan))
        usual_bytes = np.nansum(operations * usual_size, axis=-1)
        size_ratio = np.where(usual_size > 0, size, 0).sum(axis=-1) / usual_bytes
    imbalance = {"rate": over_median(rate), "size": size_ratio, "throughput": over_median(throughput)}
    known = {what: np.where(measured & np.isfinite(f), f, np.nan) for what, f in imbalance.items()}
    return busy, np.where(measured, slowdown, np.nan), by_kind[..., : WRITE + 1], known


def _is_bystander(load: Figures, latency: Figures) -> Flags:
    """A system disk or a spare does next to nothing. A slow drive may do little, but it takes long."""

    def is_slight(figures: Figures) -> Flags:
        second_largest = np.sort(np.nan_to_num(figures), axis=1)[:, -2:][:, :1]
        return figures < _IDLE_SHARE * second_largest

    return is_slight(load) & is_slight(load * latency)


def _median(figures: Figures) -> Figures:
    """Over drives. Midway between two middles, unless that would hide one of a pair, or a slow half."""
    if not figures.size:
        return figures
    counts = np.isfinite(figures).sum(axis=1, keepdims=True)
    ranked = np.sort(figures, axis=1)
    lower, upper = (np.take_along_axis(ranked, at, axis=1) for at in ((counts - 1) // 2, counts // 2))
    median = np.where(
        (counts == _FEWEST_PEERS) | (upper >= _SPLIT_MIDDLE * lower), lower, (lower + upper) / 2
    )
    return np.where(counts >= _FEWEST_PEERS, median, np.nan)


def _why_nothing_compares(name: str, left_out: dict[str, str]) -> str:
    if len(left_out) == 1:
        return (
            f"{name} has only one device, {next(iter(left_out))}, and a slowdown is measured against peers."
            " Record all the drives of the array, or if they are in other folders, give --group-by none."
        )
    if sum(why in ("idle", "without busy peers") for why in left_out.values()) >= _FEWEST_PEERS:
        advice = "Record under load, or give a longer --window"
    else:
        advice = "Choose at least two with --drives"
    return f"{name} has no window with two busy drives to compare: {by_reason(left_out)}. {advice}."
