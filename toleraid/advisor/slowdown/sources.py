"""From the paths that the user typed to sums by window: finds the files and tells their kinds apart."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from toleraid.textfiles import BinaryFileError, display_name, read_lines

from ..dates import Dates
from ..errors import AdvisorError
from ..tables import MissingColumnError
from .iostat import ADVICE, SAR_ADVICE, Iostat
from .iostat_reports import find_prefix, is_json
from .options import Options
from .samples import ForeignFileError, Source
from .tabular import open_table
from .tally import Tally

_HEAD_LINES = 2000
_BESIDE_A_HISTORY = "scrub.json"
_SYSSTAT_MAGICS = b"\x96\xd5", b"\xd5\x96"
_LINES_TO_KNOW_A_FORMAT = 20
_NOT_READ = (
    (r"\bcapacity +operations +bandwidth\b", "the output of zpool iostat", ADVICE),
    (r"^\d\d:\d\d:\d\d .*(%user|%usr|%memused|bread/s|rxpck/s)", "sar's report on other things", SAR_ADVICE),
    (r"^\S+\t\d+\t[^\t]+\t\S+\ttps\t", "the output of sadf -p", "Make it with: sadf -d FILE -- -dp"),
    (r"^ *\d+ +\d+ [a-z][\w/-]*( \d+){11,}$", "a copy of /proc/diskstats", ADVICE),
    (r"^AAA,progname,", "a recording by nmon", ADVICE),
    (
        r"^\"?\(PDH-[CT]SV",
        "a log of Windows' Performance Monitor",
        "Head each column with only its disk's name, and give --wide.",
    ),
    (r"-dsk/\w+-|^\"?(Dstat|Dool|pcp-dstat) ", "the output of dstat", ADVICE),
)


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
    try:
        head = list(islice(rest, _HEAD_LINES))
    except BinaryFileError as error:
        if error.head.startswith(_SYSSTAT_MAGICS):
            raise ForeignFileError(
                f"{display_name(path)} is sysstat's binary record, which is not read. {SAR_ADVICE}"
            ) from None
        raise
    if not any(line.strip() for line in head):
        raise ForeignFileError(f"{display_name(path)} is empty.")
    if is_json(head) or find_prefix(head):
        return Iostat(path, head, rest, options)
    for pattern, what, advice in _NOT_READ:
        if any(re.search(pattern, line) for line in head[:_LINES_TO_KNOW_A_FORMAT]):
            raise ForeignFileError(f"{display_name(path)} is {what}, which is not read. {advice}")
    return open_table(path, head, rest, options)
