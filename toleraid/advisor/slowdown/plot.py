"""A picture of the slowdowns: who and when, and what hedging would leave."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .conclusion import worst_first
from .options import Options
from .ratios import Ratios
from .report import Report, longest_tails

_MOST_DRIVES = 36
_MOST_COLUMNS = 600
_LONGEST_LABEL = 36
_TAIL_LABELS = "Slowest: no hedging", "Second: one parity", "Third: two parities"


def draw(figure: Figure, groups: Sequence[Ratios], report: Report, options: Options) -> None:
    by_window, tails = figure.subplots(1, 2, width_ratios=(2, 1))
    _draw_windows(figure, by_window, groups, report, options)
    _draw_tails(tails, groups, options.threshold)


def _draw_windows(
    figure: Figure, axes: Axes, groups: Sequence[Ratios], report: Report, options: Options
) -> None:
    shown = {drive.name for drive in worst_first(report)[:_MOST_DRIVES]}
    rows = [(g, column) for g in groups for column, name in enumerate(g.drives) if name in shown]
    count = max(len(group.windows) for group, _ in rows)
    step = -(-count // _MOST_COLUMNS)
    cells = np.full((len(rows), count), np.nan)
    for row, (group, column) in enumerate(rows):
        cells[row, : len(group.windows)] = group.slowdown[:, column]
    # Where windows outnumber pixels, each column shows its worst.
    cells = np.fmax.reduceat(cells, np.arange(0, count, step), axis=1)
    top = options.threshold**2
    image = axes.imshow(
        np.clip(cells, 1, top),
        cmap=colormaps["YlOrRd"].with_extremes(bad="lightgrey"),
        norm=LogNorm(1, top),
        aspect="auto",
        interpolation="nearest",
        extent=(0, cells.shape[1] * step, len(rows) - 0.5, -0.5),
    )
    bar = figure.colorbar(image, extend="max", label="Slowdown (grey: not compared)")
    bar.set_ticks([1, options.threshold, top], labels=["1", f"{options.threshold:g}: slow", f"{top:g}"])
    bar.minorticks_off()
    axes.set_yticks(range(len(rows)), [_label(group.drives[column]) for group, column in rows], size="small")
    cut = f", the worst {len(rows)} drives" if len(rows) < len(report.drives) else ""
    axes.set(title=f"Latency over the median of the peers{cut}", xlabel="Windows of each log, in order")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(groups) == 1 and groups[0].dated:
        ticks = np.arange(0, count, -(-count // 6))
        starts = (datetime.fromtimestamp(n * options.window_seconds, UTC) for n in groups[0].windows[ticks])
        clock = "%H:%M" if options.window_seconds % 60 == 0 else "%H:%M:%S"
        axes.set_xticks(ticks, [start.strftime(f"%Y-%m-%d\n{clock}") for start in starts], size="small")
        axes.set_xlabel("Start of the window, with gaps in the log closed up")


def _draw_tails(axes: Axes, groups: Sequence[Ratios], threshold: float) -> None:
    tails = longest_tails(groups).T
    shares = np.linspace(0, 100, len(tails[0]) + 1)
    for tail, label, style in zip(tails, _TAIL_LABELS, ("-", "--", "-."), strict=False):
        ranked = np.sort(tail)
        axes.step([ranked[0], *ranked], shares, where="post", label=label, linestyle=style)
    axes.axvline(threshold, color="black", linestyle=":", label="Slow")
    axes.set(
        title="The longest tails of reads",
        xlabel="Slowdown",
        ylabel="Windows at or below it, %",
        xscale="log",
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5) if tails.max() < 10 else (1,), base=10))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2)


def _label(name: str) -> str:
    text = "".join(char if char.isprintable() else "?" for char in name)
    return text if len(text) <= _LONGEST_LABEL else "..." + text[3 - _LONGEST_LABEL :]
