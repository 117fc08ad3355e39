from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from toleraid.daemon.common.errors import OperatorError, UsageError

from .analysis import INSTALL_HINT, check_plot_path
from .arguments import Json
from .output import print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.bench.experiments.results import Result

_NO_PLOT = f"No plot, since matplotlib is missing. To get it: {INSTALL_HINT}"


def experiment(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Without it, lists them.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where the PNG goes. By default NAME.png.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")] = 1,
    scale: Annotated[float, typer.Option(help="Multiplies the number of requests: 0.001 to 1000.")] = 1.0,
    as_json: Json = False,
) -> None:
    """Run a paper's experiment or ours, on the real engine in virtual time."""
    from toleraid.bench.experiments import EXPERIMENTS

    if name is None:
        _list(as_json)
        return
    name = name.strip().lower()
    if (chosen := EXPERIMENTS.get(name)) is None:
        raise UsageError(f"There is no experiment {name!r}. There are {', '.join(EXPERIMENTS)}.")
    if not 0.001 <= scale <= 1000:
        raise UsageError(f"--scale is 0.001 to 1000, not {scale:g}.")
    path = plot or Path(f"{name}.png")
    check_plot_path(path)

    source = [f'{chosen.part} of "{chosen.paper}"'] if chosen.paper else []
    if not as_json:
        say(*(source or [chosen.subject]))
    result = chosen.run(seed, scale)
    if not as_json:
        _show(result, "paper" if chosen.paper else "aim")
    drawn = _draw("\n".join([chosen.subject, *source]), result, path)
    if as_json:
        about = {"name": name, "paper": chosen.paper, "part": chosen.part, "seed": seed, "scale": scale}
        print_json(about | asdict(result) | {"plot": str(path) if drawn else None})
    elif drawn:
        say(f"The plot is in {path}.")


def _list(as_json: bool) -> None:
    from toleraid.bench.experiments import EXPERIMENTS

    rows = [(name, each.subject, each.part, each.paper) for name, each in EXPERIMENTS.items()]
    headings = "name", "subject", "part", "paper"
    if as_json:
        print_json([dict(zip(headings, row, strict=True)) for row in rows])
    else:
        print_table([heading.title() for heading in headings], rows)


def _show(result: "Result", yardstick: str) -> None:
    say(result.setup)
    for table in result.tables:
        say("", table.title)
        cells = [[_cell(value) for value in row.values()] for row in table.rows]
        print_table(list(table.rows[0]), cells, numbers_from=1)
    say("")
    headings = [f"Beside the {yardstick}", yardstick.title(), "Here"]
    print_table(headings, [(claim.what, claim.paper, claim.here) for claim in result.claims])
    say("", *(f"- {note}" for note in result.notes))
    say("", f"All {result.verified_reads} reads returned the bytes that were written.")


def _cell(value: str | float) -> str:
    if not isinstance(value, float):
        return str(value)
    if 0 < value < 0.01:
        return f"{value:.2e}"
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _draw(title: str, result: "Result", path: Path) -> bool:
    try:
        from toleraid.bench.experiments.plot import save_plot
    except ImportError:
        warn(_NO_PLOT)
        return False
    try:
        save_plot(title, result.panels, path)
    except OSError as error:
        raise OperatorError(f"Cannot write the plot to {path}: {error.strerror}. Use --plot.") from None
    return True
