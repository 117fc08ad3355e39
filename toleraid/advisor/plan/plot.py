"""A picture of a plan: a panel for each part of its report."""

from collections.abc import Callable
from datetime import datetime

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from .study import Report

PANEL_INCHES = 10.0, 3.6

_STYLES = {
    "independent": ("independent failures", "o", "tab:blue"),
    "random": ("bursts, placed at random", "s", "tab:red"),
    "spread": ("bursts, spread over domains", "^", "tab:green"),
}
_MOST_LABELS = 12
_HIGHEST = 1e100  # The margins of a logarithmic axis overflow well before a float does.
_TIB = 1 << 40


def panels(report: Report) -> list[Callable[[Axes, Report], None]]:
    parts = ("layouts", _layouts), ("log", _bursts), ("stripes", _stripes), ("log", _replay)
    return [panel for key, panel in parts if report[key]]


def draw(figure: Figure, report: Report) -> None:
    wanted = panels(report)
    for index, panel in enumerate(wanted, 1):
        panel(figure.add_subplot(len(wanted), 1, index), report)


def _layouts(axes: Axes, report: Report) -> None:
    layouts, best = report["layouts"], report["best"]
    capacities = [layout["capacity_bytes"] / _TIB for layout in layouts]
    axes.axhline(report["target_years"], color="grey", linestyle="--", label="target")
    chosen = best["capacity_bytes"] / _TIB, min(best["mttdl_years"], _HIGHEST)
    label = f"best: {best['name']}"
    axes.plot(*chosen, "o", color="black", markersize=14, fillstyle="none", label=label)
    _plot_models(axes, capacities, [layout["mttdl_years_by_model"] for layout in layouts])
    if len(layouts) <= _MOST_LABELS:
        for capacity, layout in zip(capacities, layouts, strict=True):
            point = capacity, layout["mttdl_years"]
            name = layout["name"].replace(", ", ",\n").replace(" and ", " and\n")
            axes.annotate(name, point, (4, 6), textcoords="offset points", rotation=50, fontsize=7)
    axes.margins(0.12, 0.3)
    axes.set(title="Layouts", xlabel="Capacity (TiB)", ylabel="MTTDL (years)")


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
    axes.set(title="One stripe, by the Markov model", ylabel="MTTF (years)")


def _replay(axes: Axes, report: Report) -> None:
    _plot_schemes(axes, report, "unavailability")
    axes.set(title="The log replayed (zero is not drawn)", ylabel="Share of time unavailable")


def _plot_schemes(axes: Axes, report: Report, key: str) -> None:
    schemes = report["stripes"]["schemes"]
    _plot_models(axes, list(range(len(schemes))), [scheme[key] for scheme in schemes])
    axes.set_xticks(range(len(schemes)), [scheme["name"] for scheme in schemes])
    axes.set(xlabel="Data + parity", xlim=(-0.5, len(schemes) - 0.5))


def _plot_models(axes: Axes, positions: list[float], values: list[dict[str, float | None]]) -> None:
    for model, (label, marker, colour) in _STYLES.items():
        if points := [
            (x, min(y, _HIGHEST)) for x, row in zip(positions, values, strict=True) if (y := row[model])
        ]:
            axes.plot(*zip(*points, strict=True), marker, color=colour, alpha=0.8, label=label)
    if axes.lines:
        axes.set_yscale("log")
        low, high = axes.dataLim.intervaly
        axes.update_datalim([(positions[0], low / 3), (positions[0], high * 3)])  # So that it has ticks.
        axes.autoscale_view()
        # The usual labels are mathtext, which is off so that users' names stay text.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
