"""Drawing an experiment's panels. Importing this needs the extra `analysis`."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, NullFormatter

from .results import Panel

_FEW_POINTS = 10


def save_plot(title: str, panels: Sequence[Panel], path: Path) -> None:
    columns = 2 if len(panels) == 4 else len(panels)
    rows = len(panels) // columns
    figure = Figure(figsize=(max(8.5, 5.2 * columns), 4.2 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    for number, panel in enumerate(panels, 1):
        _draw(figure.add_subplot(rows, columns, number), panel)
    figure.savefig(path, format="png", dpi=110)


def _draw(axes: Axes, panel: Panel) -> None:
    # Lines often coincide, so they differ in more than colour.
    styles = cycle(zip(("-", "--", "-.", ":", (0, (5, 4))), "osv^D", strict=True))
    for (label, points), (style, marker) in zip(panel.lines.items(), styles, strict=False):
        shown = marker if len(points) < _FEW_POINTS else ""
        axes.plot(*zip(*points, strict=True), label=label, linestyle=style, marker=shown, fillstyle="none")
    for (label, points), marker in zip(panel.marks.items(), cycle("x+"), strict=False):
        axes.plot(*zip(*points, strict=True), label=label, linestyle="", marker=marker, color="black")
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if panel.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
