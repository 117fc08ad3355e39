"""From the paths that the user typed to sums by window: finds the files and tells their kinds apart."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice

from toleraid.textfiles import BinaryFileError, display_name, read_lines

from ..dates import Dates
from ..errors import AdvisorError
from ..tables import MissingColumnError
from .iostat import Iostat
from .iostat_reports import is_json, prefix_words
from .options import Options
from .samples import ForeignFileError, Source
from .tabular import open_table
from .tally import Tally

_HEAD_LINES = 2000
_BESIDE_A_HISTORY = "scrub.json"


def read_logs(paths: Sequence[str], options: Options, warnings: list[str]) -> Tally:
    files, dates, tally = _files(paths), Dates(options.date_order), Tally(options)
    passed_over: dict[str, str] = {}

    @contextmanager
    def passing_over_strangers(path: str) -> Iterator[None]:
        try:
            yield
        except (ForeignFileError, MissingColumnError, BinaryFileError) as error:
            # A history's files may be named by a glob, and a crash can leave the newest without rows.
            if len(files) == 1 or (files[path] and not isinstance(error, ForeignFileError)):
                raise
            passed_over[path] = str(error)

    # A pipe can be opened only once. Files are opened twice, so that memory does not grow with them.
    pipes: dict[str, Source] = {}
    for path in files:
        with passing_over_strangers(path):
            dates.learn((source := _open(path, options)).date_cells())
            if not os.path.isfile(path):
                pipes[path] = source
    for path in files:
        if path not in passed_over:
            with passing_over_strangers(path):
                source = pipes.get(path) or _open(path, options)
                warnings += tally.add(source, source.samples(dates))
                warnings += source.warnings()
    if len(passed_over) == len(files):
        raise AdvisorError(f"None of the {len(files)} files can be used. {next(iter(passed_over.values()))}")
    warnings += [f"Passed over: {reason}" for reason in passed_over.values()]
    return tally


def _files(paths: Sequence[str]) -> dict[str, bool]:
    """Each once, with whether it was named itself and not just found in a folder."""
    files: dict[str, tuple[str, bool]] = {}
    for path in paths:
        found = list(_walk(path)) if os.path.isdir(path) else [path]
        if not found:
            raise AdvisorError(f"The folder {path} has no logs. A daemon writes its history once a minute.")
        for file in found:
            files.setdefault(os.path.realpath(file), (file, file == path))
    logs = {file: named for file, named in files.values() if os.path.basename(file) != _BESIDE_A_HISTORY}
    return logs or dict(files.values())


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise AdvisorError(f"Cannot read {error.filename}: {error.strerror}.")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(names):
            path = os.path.join(parent, name)
            if not name.startswith(".") and name != _BESIDE_A_HISTORY and os.path.isfile(path):
                yield path


def _open(path: str, options: Options) -> Source:
    rest = read_lines(path)
    head = list(islice(rest, _HEAD_LINES))
    if not any(line.strip() for line in head):
        raise ForeignFileError(f"{display_name(path)} is empty.")
    if is_json(head) or prefix_words(head) is not None:
        return Iostat(path, head, rest, options)
    return open_table(path, chain(head, rest), options)
