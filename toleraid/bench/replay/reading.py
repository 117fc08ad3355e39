"""From a trace file to its records, in the file's order."""

import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from toleraid.daemon.common.errors import OperatorError
from toleraid.textfiles import (
    STANDARD_INPUT,
    BinaryFileError,
    TextFileError,
    display_name,
    markup_of,
    read_lines,
)

from .blkparse import BlkparseParser, detect_blkparse, is_binary_blktrace
from .iolog import detect_iolog
from .records import FLUSH, SECTOR_BYTES, UNSTATED, AmbiguousError, Event, Format, Parser, Record, Units
from .summary import Summary, name_devices
from .tables import TableParser, detect_table, table_fault

_SAMPLE_LINES = 1000
_MOST_DEVICES = 64
_MOST_JUNK_IN_A_ROW = 100_000
_LARGEST_BYTES = 1 << 63
_LATEST_NS = 1 << 70
_QUOTED_CHARACTERS = 80
_FORMATS = "a table of requests (MSR, SYSTOR, Alibaba, Tencent), blkparse text or a fio iolog"
_NOT_READ = {
    r"\bblock_(rq|bio)_\w+:": "ftrace or perf output, which is not read. Record with blktrace",
    r"^(Device|[\d:]+ .*DEV)\b.*\b(tps|r/s)\b": (
        "iostat or sar output, with no requests. toleraid slowdown reads it"
    ),
    r"^\d+,\d+,\d+,[rRwW],\d+\.\d+$": (
        "in SPC format, which is read only under this header: device,offset (sectors),size,type,time (s)"
    ),
}


@dataclass(frozen=True)
class Source:
    path: str
    format: Format | None = None
    event: Event | None = None
    device: str | None = None
    units: Units = UNSTATED

    @property
    def name(self) -> str:
        return display_name(self.path)

    @property
    def is_pipe(self) -> bool:
        """Then it can be read only once."""
        return self.path == STANDARD_INPUT or Path(self.path).is_fifo()


def read_records(source: Source, summary: Summary) -> Generator[Record, None, None]:
    """Notes in `summary` the format, the devices and the skipped lines. Raises OperatorError."""
    try:
        with closing(read_lines(source.path)) as lines:
            sample = list(islice(lines, _SAMPLE_LINES))
            parser = _detect(source, [line for line in sample if not line.isspace()])
            summary.format = parser.format
            if isinstance(parser, BlkparseParser):
                summary.event = parser.event
            elif source.event:
                raise OperatorError(f"--event is for blkparse, and {source.name} is {parser.format}.")
            if any(source.units) and not isinstance(parser, TableParser):
                raise OperatorError(f"Units are given only for tables, and {source.name} is {parser.format}.")
            yield from _choose_device(source, _parse(source, parser, chain(sample, lines), summary), summary)
    except TextFileError as error:
        if isinstance(error, BinaryFileError) and is_binary_blktrace(error.head):
            raise OperatorError(
                f"{source.name} is blktrace's binary output. Run blkparse on it: "
                "blkparse -i NAME | toleraid replay -"
            ) from None
        raise OperatorError(str(error)) from None
    except AmbiguousError as error:
        raise OperatorError(f"{source.name}: {error}") from None


def _detect(source: Source, sample: Sequence[str]) -> Parser:
    if not sample:
        raise OperatorError(f"{source.name} is empty.")
    if markup := markup_of(sample):
        raise OperatorError(f"{source.name} is {markup}, which is not read. A trace is {_FORMATS}.")
    if parser := _parser(source, sample, source.format):
        return parser
    if source.format and (other := _parser(source, sample, None)):
        raise OperatorError(
            f"{source.name} is in {other.format} format, not {source.format}. Leave out --format."
        )
    for pattern, what in _NOT_READ.items():
        if any(re.search(pattern, line[: 4 * _QUOTED_CHARACTERS]) for line in sample):
            raise OperatorError(f"{source.name} is {what}.")
    expected = f"in {source.format} format" if source.format else f"of {_FORMATS}"
    fault = table_fault(sample) or f"Its first line is {sample[0].strip()[:_QUOTED_CHARACTERS]!r}."
    raise OperatorError(f"{source.name} does not begin with requests {expected}. {fault}")


def _parser(source: Source, sample: Sequence[str], named: Format | None) -> Parser | None:
    parser: Parser | None = None
    if named in (None, Format.BLKPARSE):
        parser = detect_blkparse(sample, source.event)
    if not parser and named in (None, Format.FIO):
        parser = detect_iolog(sample)
    if not parser and named not in (Format.BLKPARSE, Format.FIO):
        parser = detect_table(sample, named, source.units)
    return parser


def _parse(source: Source, parser: Parser, lines: Iterable[str], summary: Summary) -> Iterator[Record]:
    last_good = 0
    for number, line in enumerate(lines, 1):
        try:
            records = parser.parse(line) if line.strip() else ()
            for record in records:
                _check(record, line)
        except ValueError:
            summary.skipped_lines += 1
            summary.first_skipped_line = summary.first_skipped_line or number
            if number - last_good > _MOST_JUNK_IN_A_ROW:
                raise OperatorError(
                    f"{source.name} is no longer in {parser.format} format after line {last_good}."
                ) from None
        except AmbiguousError as error:
            raise AmbiguousError(f"in line {number}, {error}") from None
        else:
            last_good = number
            yield from records


def _check(record: Record, line: str) -> None:
    if record.offset + record.length >= _LARGEST_BYTES or record.time_ns >= _LATEST_NS:
        raise ValueError(line)
    if not record.length and record.kind != FLUSH:
        raise ValueError(line)
    # A file that was cut in its last number still has every column.
    if not line.endswith("\n") and record.length % SECTOR_BYTES:
        raise ValueError(line)


def _choose_device(source: Source, records: Iterable[Record], summary: Summary) -> Iterator[Record]:
    wanted = source.device and source.device.casefold()
    others: list[str] = []
    for record in records:
        chosen = not wanted or record.device.casefold() == wanted
        listed = summary.devices if chosen else others
        if record.device and len(listed) < _MOST_DEVICES and record.device not in listed:
            listed.append(record.device)
        if chosen:
            yield record
    if wanted and not summary.devices:
        has = f"It has {name_devices(others)}." if others else "It names none."
        raise OperatorError(f"{source.name} has no requests for the device {source.device}. {has}")
