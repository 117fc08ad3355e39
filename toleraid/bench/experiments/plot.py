"""Drawing an experiment's panels. Importing this needs the extra `analysis`."""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from .results import Panel

_FEW_POINTS = 10
_TITLE_CHARACTERS_PER_INCH = 11
_PANEL_CHARACTERS, _LEGEND_CHARACTERS = 46, 56


def save_plot(title: str, panels: Sequence[Panel], path: Path) -> None:
    with rc_context({"text.parse_math": False}):
        draw_plot(title, panels).savefig(path, format="png", dpi=110)


def draw_plot(title: str, panels: Sequence[Panel]) -> Figure:
    columns = 2 if len(panels) == 4 else len(panels)
    rows = len(panels) // columns
    figure = Figure(figsize=(max(8.5, 5.2 * columns), 5 * rows + 0.4), layout="constrained")
    figure.suptitle(_wrapped(title, int(_TITLE_CHARACTERS_PER_INCH * figure.get_figwidth())))
    for number, panel in enumerate(panels, 1):
        _draw(figure, figure.add_subplot(rows, columns, number), panel)
    return figure


def _wrapped(text: str, characters: int = _PANEL_CHARACTERS) -> str:
    return "\n".join(textwrap.fill(line, characters) for line in text.splitlines())


def _draw(figure: Figure, axes: Axes, panel: Panel) -> None:
    # Lines often coincide, so they differ in more than colour.
    styles = cycle(zip(("-", "--", "-.", ":", (0, (5, 4))), "osv^D", strict=True))
    for (label, points), (style, marker) in zip(panel.lines.items(), styles, strict=False):
        shown = marker if len(points) < _FEW_POINTS else ""
        axes.plot(*zip(*points, strict=True), label=label, linestyle=style, marker=shown, fillstyle="none")
    for (label, points), marker in zip(panel.marks.items(), cycle("x+"), strict=False):
        axes.plot(*zip(*points, strict=True), label=label, linestyle="", marker=marker, color="black")
    axes.set(title=_wrapped(panel.title), xlabel=_wrapped(panel.x_label), ylabel=_wrapped(panel.y_label, 36))
    if panel.log_x:
        axes.set_xscale("log")
        least, most = axes.get_xlim()
        subs = (1, 2, 3, 5) if most < 100 * least else (1, 3) if most < 10_000 * least else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=subs))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if panel.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.grid(alpha=0.3)
    # Below the axes, where it hides no line.
    handles, labels = axes.get_legend_handles_labels()
    below = offset_copy(
        axes.transAxes, figure, y=-24 - 12 * len(axes.get_xlabel().splitlines()), units="points"
    )
    axes.legend(
        handles,
        [_wrapped(label, _LEGEND_CHARACTERS) for label in labels],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2 if 2 * max(map(len, labels), default=0) < _PANEL_CHARACTERS else 1,
        fontsize="small",
        frameon=False,
    )
