"""The command line. Only the module of the command that was typed is imported."""

import io
import os
import signal
import sys
from collections.abc import Iterable
from importlib import import_module
from keyword import iskeyword
from typing import TYPE_CHECKING, NoReturn

from toleraid import __version__
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.signals import hold_signals
from toleraid.daemon.common.text import printable

from .interruption import interrupted_exit_code

if TYPE_CHECKING:
    from typer import Typer

COMMANDS = {
    "demo": "demo",
    "create": "create",
    "adopt": "handover",
    "release": "handover",
    "import": "importing",
    "serve": "serve",
    "status": "status",
    "wait": "status",
    "scrub": "scrub",
    "damage": "damage",
    "initialise": "status",
    "fail": "membership",
    "add": "membership",
    "remove": "membership",
    "replace": "membership",
    "grow": "grow",
    "attach": "attach",
    "detach": "attach",
    "top": "top",
    "check-config": "config",
    "reload": "config",
    "alert": "alert",
    "doctor": "doctor",
    "install-units": "install_units",
    "completion": "completion",
    "examine": "drive",
    "wipe": "drive",
    "emulate": "emulate",
    "bench": "bench",
    "replay": "replay",
    "experiment": "experiment",
    "slowdown": "slowdown",
    "afr": "afr",
    "plan": "plan",
}
"""The module that defines each command, in the order of --help."""

_DEBUG_VARIABLE = "TOLERAID_DEBUG"


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A path may be beyond the locale.
    try:
        _dispatch(sys.argv[1:])
        print(end="", flush=True)
    except BrokenPipeError:  # As in `status | head`. A plain exit would try the pipe again, and complain.
        os._exit(1)
    except KeyboardInterrupt:
        sys.exit(interrupted_exit_code())
    except SystemExit as leaving:  # typer turns every interruption into the code of Ctrl-C.
        sys.exit(interrupted_exit_code() if leaving.code == 128 + signal.SIGINT else leaving.code)
    except OperatorError as error:
        _fail(str(error), error.exit_code)
    except Exception as error:
        if os.environ.get(_DEBUG_VARIABLE):
            raise
        if isinstance(error, OSError):
            _fail(f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror or error}.")
        _fail(f"Internal error: {error!r}. Set {_DEBUG_VARIABLE}=1 to see where, and please report it.")
    sys.exit(0)


def _dispatch(words: list[str]) -> None:
    match words:
        case ["status", array, *flags] if flags in ([], ["--json"]) and not array.startswith("-"):
            # Loading typer, and the pydantic that it brings, takes longer than all the rest.
            from .report import show_status

            show_status(array, as_json=bool(flags))
            return
        case ["serve", *_]:
            hold_signals()  # Before the slow imports, so that an early SIGTERM is also a clean stop.
    if "_TOLERAID_COMPLETE" in os.environ:
        from .completion import enable

        enable()
    build_app(words[:1] if words and words[0] in COMMANDS else COMMANDS)(words, prog_name="toleraid")


def build_app(names: Iterable[str]) -> "Typer":
    import typer

    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback(no_args_is_help=True, context_settings={"help_option_names": ["-h", "--help"]})
    def toleraid(
        _version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version."),
    ) -> None:
        """Linux software RAID in which a slow drive does not make a slow array.

        ARRAY is a name, or the path of a .toml file. Start with: toleraid demo
        """

    for name in names:
        function = name.replace("-", "_") + "_" * iskeyword(name)
        app.command(name)(getattr(import_module(f"{__name__}.{COMMANDS[name]}"), function))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"toleraid {__version__}")
        sys.exit(0)


def _fail(message: str, exit_code: int = 1) -> NoReturn:
    print(f"toleraid: {printable(message)}", file=sys.stderr)
    sys.exit(exit_code)
