"""What the commands that need the extra `analysis` share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from toleraid.advisor.errors import AdvisorError, MisuseError
from toleraid.advisor.spellings import DateOrder, DecimalMark
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.textfiles import TextFileError, TextFileWarning

from .output import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INSTALL_HINT = "pip install '.[analysis]' in the source folder"

_LIBRARIES = "dateutil", "duckdb", "matplotlib", "ruptures", "scipy"
_FILES_WARNED_OF = 5  # A folder may hold thousands from one source.
_PICTURES = ".png", ".svg", ".pdf"

Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Also draw a PNG, SVG or PDF.")]
Order = Annotated[
    DateOrder | None,
    typer.Option("--date-order", case_sensitive=False, help="For dates such as 01/02/2024."),
]
FailedValues = Annotated[
    list[str] | None,
    typer.Option("--failed-value", metavar="VALUE", help="A state that means a failure. Repeatable."),
]
Decimal = Annotated[
    DecimalMark | None, typer.Option("--decimal", case_sensitive=False, help="For numbers such as 1,234.")
]


@contextmanager
def advising(command: str, plot: Path | None) -> Iterator[list[str]]:
    """Goes around a whole command, its imports of the advisor included. Gives `warning_of_files`."""
    if missing := [name for name in _LIBRARIES if find_spec(name) is None]:
        raise OperatorError(
            f"{command} needs the extra `analysis` ({', '.join(missing)} not found): {INSTALL_HINT}."
        )
    if plot:
        check_plot_path(plot)
        if plot.suffix.lower() not in _PICTURES:  # Which also keeps it from overwriting an input.
            raise UsageError(f"--plot: {plot} must end in {', '.join(_PICTURES[:-1])} or {_PICTURES[-1]}.")
    try:
        with warning_of_files() as said:
            yield said
    except MisuseError as error:
        raise UsageError(str(error)) from None
    except (AdvisorError, TextFileError) as error:
        raise OperatorError(str(error)) from None


@contextmanager
def warning_of_files() -> Iterator[list[str]]:
    """Says each once, however often a file is read. Gives those said so far, for the JSON."""
    said, show_others = list[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not TextFileWarning:
            show_others(message, category, *place)
        elif str(message) not in said and len(said) < _FILES_WARNED_OF:
            said.append(str(message))
            warn(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", TextFileWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield said


def check_plot_path(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"--plot: {path} is not a file in a folder that exists.")


@contextmanager
def drawing(path: Path, width_inches: float, height_inches: float) -> Iterator["Figure"]:
    """Gives a figure, and saves it. A name with dollar signs stays text in it."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width_inches, height_inches), dpi=120, layout="constrained")
        yield figure
        try:
            figure.savefig(path)
        except OSError as error:
            raise OperatorError(f"Cannot write the plot to {path}: {error.strerror}.") from None
