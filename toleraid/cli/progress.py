"""A progress bar for commands that wait on the daemon's background work."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import Location
from toleraid.daemon.common.messages import Message

from .report import describe_pace, describe_progress

_POLL_SECONDS = 0.25
_ANSWER_SECONDS = 2.0
_FIRST_LINE_SECONDS, _LINE_EVERY_SECONDS = 2.0, 30.0


@contextmanager
def progress_bar(location: Location) -> Iterator[None]:
    """On standard error, and only on a terminal, so that logs and JSON stay plain. It leaves no trace."""
    if not sys.stderr.isatty():
        yield
        return
    finished = threading.Event()
    painter = threading.Thread(target=_paint, args=(location, finished), daemon=True)
    painter.start()
    try:
        yield
    finally:
        finished.set()
        painter.join()


def _paint(location: Location, finished: threading.Event) -> None:
    with progress_painter() as paint:
        while not finished.wait(_POLL_SECONDS):
            with suppress(OperatorError):  # The command's own request reports a daemon that is gone.
                paint(request(location, "status", timeout=_ANSWER_SECONDS)["progress"])


@contextmanager
def progress_painter() -> Iterator[Callable[[Message | None], None]]:
    """Takes the `progress` of a status. Without a terminal, it writes a line now and then."""
    if not sys.stderr.isatty():
        yield _line_writer()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[pace]}"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", pace="", visible=False)

        def paint(progress: Message | None) -> None:
            if progress:
                bar.update(
                    task,
                    description=progress["work"],
                    completed=progress["done_bytes"],
                    total=progress["total_bytes"],
                    pace=describe_pace(progress),
                )
            bar.update(task, visible=bool(progress), refresh=True)

        yield paint


def _line_writer() -> Callable[[Message | None], None]:
    due = time.monotonic() + _FIRST_LINE_SECONDS

    def write(progress: Message | None) -> None:
        nonlocal due
        if progress and time.monotonic() >= due:
            due = time.monotonic() + _LINE_EVERY_SECONDS
            print(describe_progress(progress), file=sys.stderr)

    return write
