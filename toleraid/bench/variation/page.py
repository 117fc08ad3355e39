"""A report as one HTML file, which needs no script and no network."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

from toleraid.daemon.common.text import printable

from . import figures
from .charts import Chart
from .labels import Labels
from .measuring import Measured
from .opening import Stalls, stalls_table
from .plan import Case, Plan
from .report import Report, Row
from .statistics import SAMPLES_BEYOND
from .tables import Table, tables
from .verdict import verdict

OPENING = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="generator" content="toleraid bench">"""
"""By which an earlier page is known, and may be replaced."""

_DRIVES = {"healthy": "Healthy drives", "one slow": "One slow drive"}
_STYLE = """
:root { color-scheme: light dark; --paper: #fff; --ink: #1c2128; --faint: #59636e; --rule: #dde1e6 }
@media (prefers-color-scheme: dark) {
  :root { --paper: #14181d; --ink: #e4e8ec; --faint: #9aa5b1; --rule: #333b45 }
}
body { max-width: 68rem; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif;
  background: var(--paper); color: var(--ink) }
h1 { font-size: 1.6rem; margin-bottom: .4rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .3rem }
p { margin: .3rem 0; overflow-wrap: anywhere }
.verdict { font-size: 1.1rem; font-weight: 600; margin-bottom: .8rem }
.note, footer { color: var(--faint); font-size: .9rem }
footer { margin-top: 2.5rem }
.warning { margin: .7rem 0; padding: .5rem .8rem; border-left: 4px solid #e69f00; background: #e69f0022 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .8rem; border-bottom: 1px solid var(--rule); text-align: left }
.number { text-align: right }
.charts { display: grid; gap: 1rem 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: .6rem 0 0; break-inside: avoid }
figcaption { font-weight: 600 }
svg text { font-size: 12px; fill: var(--faint) }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.1rem; font-size: .85rem }
.legend span { white-space: nowrap }
.grid { stroke: var(--rule) }
.line { fill: none; stroke: currentColor; stroke-width: 2; stroke-linejoin: round }
.line.slow { stroke-dasharray: 6 3 }
.line.run { stroke-width: 1; opacity: .22 }
.line:hover { stroke-width: 4; opacity: 1 }
.band { fill: currentColor; opacity: .14 }
.dot { fill: currentColor; stroke: currentColor; stroke-width: 2 }
.dot.slow { fill: var(--paper) }
.none { color: #d55e00 } .reactive { color: #009e73 } .proactive { color: #cc79a7 }
.adaptive { color: #1a80c4 } .cost { color: #b8960a } .assisted { color: #8a7fe0 }
"""


def render_page(
    plan: Plan,
    measured: Measured,
    report: Report,
    setup: Sequence[str],
    warnings: Sequence[str],
    footer: str,
    stalled: Stalls | None = None,
) -> str:
    return "\n".join(
        [
            OPENING,
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>toleraid bench</title>\n<style>{_STYLE}</style>\n<h1>toleraid bench</h1>",
            f'<p class="verdict">{_text(verdict(report, stalled))}</p>',
            *(f"<p>{_text(line)}</p>" for line in setup),
            *(f'<p class="warning">{_text(warning)}</p>' for warning in warnings),
            *([_table(stalls_table(stalled))] if stalled else ()),
            *_charts(plan, measured, report),
            *map(_table, tables(report)),
            f"<footer>{_text(footer)}</footer>\n</html>\n",
        ]
    )


def _charts(plan: Plan, measured: Measured, report: Report) -> Iterator[str]:
    labels = Labels(measured)
    panels: dict[str, Measured] = {}
    for case, runs in measured.items():
        # With only one setting, there is room to put healthy and slow drives side by side.
        panels.setdefault(labels.setting(case) or _DRIVES[case.drives], {})[case] = runs

    for operation in report.operations:
        yield from _p99_by_rate(report, operation, labels)
        axes = figures.tail_axes(measured, operation)
        yield _section(
            f"{operation.title()} tails",
            "The cumulative distribution, stretched towards its tail: further left is better. Faint lines "
            f"are single runs. A line ends where only {SAMPLES_BEYOND} requests were slower.",
            [
                _figure(name, figures.tails(part, operation, axes, labels), part)
                for name, part in panels.items()
            ],
        )
    axes = figures.throughput_axes(plan, measured)
    yield _section(
        "Throughput over time",
        "The line is the mean of the runs, and the band reaches from the worst to the best.",
        [_figure(name, figures.throughput(plan, part, axes, labels), part) for name, part in panels.items()],
    )
    charts = {"Throughput-N": figures.range_by_window(report, labels)}
    for operation in report.operations:
        charts[f"{operation.title()} latency"] = figures.range_by_distance(report, operation, labels)
    yield _section(
        "Variation between runs",
        "How far runs differ within windows of each length, and whether their latencies differ with them.",
        [_figure(name, chart, measured) for name, chart in charts.items()],
    )


def _p99_by_rate(report: Report, operation: str, labels: Labels) -> Iterator[str]:
    if not (rows := [row for row in report.rows if figures.has_p99_by_rate(row, operation)]):
        return
    axes, panels = figures.p99_axes(rows, operation), dict[str, list[Row]]()
    for row in rows:
        name = ", ".join(filter(None, (labels.setting(row.case, without="Rate"), _DRIVES[row.case.drives])))
        panels.setdefault(name.lower(), []).append(row)
    yield _section(
        f"{operation.title()} p99 against load",
        "Requests arrive at random, whatever became of the ones before. Beyond the rate that the array can "
        "sustain, p99 grows with the length of the run.",
        [
            _figure(name, figures.p99_by_rate(part, operation, axes, labels), [row.case for row in part])
            for name, part in panels.items()
        ],
    )


def _section(title: str, note: str, charts: Sequence[str]) -> str:
    heading = f'<h2>{_text(title)}</h2><p class="note">{_text(note)}</p>'
    return f'{heading}<div class="charts">{"".join(charts)}</div>'


def _figure(caption: str, chart: Chart, cases: Iterable[Case]) -> str:
    keys = {figures.style_of(case): f"{case.policy}, {case.drives}" for case in cases}
    legend = "".join(
        f'<span><svg width="34" height="12"><path class="line {style}" d="M0 6H34"/>'
        f'<circle class="dot {style}" cx="17" cy="6" r="3.5"/></svg> {_text(name)}</span>'
        for style, name in keys.items()
    )
    return (
        f"<figure><figcaption>{_text(caption[0].upper() + caption[1:])}</figcaption>"
        f'<div class="legend">{legend}</div>{chart.svg(caption)}</figure>\n'
    )


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        openings = [tag] * table.numbers_from + [f'{tag} class="number"'] * (len(cells) - table.numbers_from)
        parts = (f"<{opening}>{_text(cell)}</{tag}>" for opening, cell in zip(openings, cells, strict=True))
        return f"<tr>{''.join(parts)}</tr>\n"

    rows = "".join([row("th", table.headings), *(row("td", cells) for cells in table.rows)])
    notes = f'<p class="note">{_text(" ".join(table.notes))}</p>'
    return f'<h2>{_text(table.title)}</h2>{notes}<div class="scroll"><table>{rows}</table></div>'


def _text(text: str) -> str:
    return escape(printable(text))
