"""A picture of a plan: a panel for each part of its report."""

from collections.abc import Callable
from datetime import datetime

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .study import Report

WIDTH_INCHES = 10.0

_STYLES = {
    "independent": ("independent failures", "o", "tab:blue"),
    "random": ("bursts, placed at random", "s", "tab:red"),
    "spread": ("bursts, spread over domains", "^", "tab:green"),
}
_MOST_LAYOUTS = 24
_FRAME_INCHES, _ROW_INCHES = 1.2, 0.22
_LEAST_ROWS = 8
_HIGHEST = 1e100  # The margins of a logarithmic axis overflow well before a float does.
_TIB = 1 << 40


def height_inches(report: Report) -> float:
    return sum(_panels(report).values())


def draw(figure: Figure, report: Report) -> None:
    panels = _panels(report)
    parts = figure.subfigures(len(panels), height_ratios=list(panels.values()), squeeze=False)
    for panel, part in zip(panels, parts.flat, strict=True):
        panel(part.add_subplot(), report)


def _panels(report: Report) -> dict[Callable[[Axes, Report], None], float]:
    """With their heights. Each name has a row of its own, so that none can overlap."""
    layouts = min(len(report["layouts"] or ()), _MOST_LAYOUTS)
    schemes = len(report["stripes"]["schemes"]) if report["stripes"] else 0
    has_log = bool(report["log"])
    rows = {_layouts: layouts, _bursts: _LEAST_ROWS * has_log, _stripes: schemes, _replay: schemes * has_log}
    return {panel: _FRAME_INCHES + _ROW_INCHES * max(n, _LEAST_ROWS) for panel, n in rows.items() if n}


def _layouts(axes: Axes, report: Report) -> None:
    every, best = report["layouts"], report["best"]
    row = [layout["name"] for layout in every].index(best["name"])
    first = max(0, min(row - _MOST_LAYOUTS // 2, len(every) - _MOST_LAYOUTS))
    layouts = every[first : first + _MOST_LAYOUTS]
    axes.axvline(report["target_years"], color="grey", linestyle="--", label="target")
    years = min(best["mttdl_years"], _HIGHEST)
    axes.plot(years, row - first, "o", color="black", markersize=12, fillstyle="none", label="best")
    names = [f"{each['name']}: {each['capacity_bytes'] / _TIB:,.5g} TiB" for each in layouts]
    _plot_models(axes, names, [layout["mttdl_years_by_model"] for layout in layouts])
    which = f": the {len(layouts)} nearest the best" * (len(layouts) < len(every))
    axes.set(title=f"Layouts{which}", xlabel="MTTDL (years)")


def _bursts(axes: Axes, report: Report) -> None:
    log = report["log"]
    bursts = log["bursts"][::-1]
    times, sizes = [_day(burst["start"]) for burst in bursts], [burst["units"] for burst in bursts]
    if log["mean_affinity"] is None:
        axes.scatter(times, sizes, 14)
    else:
        affinities = [burst["affinity"] for burst in bursts]
        dots = axes.scatter(times, sizes, 18, affinities, cmap="viridis", vmin=0, vmax=1)
        axes.figure.colorbar(dots, ax=axes, label="Rack affinity")
    axes.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.update_datalim([(_day(log["start"]), 0), (_day(log["end"]), 2)])
    axes.autoscale_view()
    system = "" if log["system"] is None else f" in system {log['system'][:40]!r}"
    axes.set(title=f"Bursts{system}", ylabel=f"Units failed, of {log['units']}")


def _day(time: str) -> float:
    return float(date2num(datetime.fromisoformat(time)))  # type: ignore[no-untyped-call]


def _stripes(axes: Axes, report: Report) -> None:
    _plot_schemes(axes, report, "mttf_years")
    axes.set(title="One stripe, by the Markov model", xlabel="MTTF (years)")


def _replay(axes: Axes, report: Report) -> None:
    _plot_schemes(axes, report, "unavailability")
    axes.set(title="The log replayed (zero is not drawn)", xlabel="Share of time unavailable")


def _plot_schemes(axes: Axes, report: Report, key: str) -> None:
    schemes = report["stripes"]["schemes"]
    _plot_models(axes, [scheme["name"] for scheme in schemes], [scheme[key] for scheme in schemes])
    axes.set(ylabel="Data + parity")


def _plot_models(axes: Axes, names: list[str], values: list[dict[str, float | None]]) -> None:
    for model, (label, marker, colour) in _STYLES.items():
        if points := [(min(x, _HIGHEST), row) for row, each in enumerate(values) if (x := each[model])]:
            axes.plot(*zip(*points, strict=True), marker, color=colour, alpha=0.8, label=label)
    if axes.lines:
        axes.set_xscale("log")
        low, high = axes.dataLim.intervalx
        axes.update_datalim([(low / 3, 0), (high * 3, 0)])  # So that it has ticks.
        axes.autoscale_view()
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
        # The usual labels are mathtext, which is off so that users' names stay text.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_yticks(range(len(names)), names, fontsize="small")
    axes.set_ylim(len(names) - 0.4, -0.6)
