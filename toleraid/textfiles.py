"""The lines of a user's text file, whatever its compression and encoding, in bounded memory.

It imports nothing from the rest of toleraid, so that every package may use it.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from typing import Any

STANDARD_INPUT = "-"
LONGEST_LINE = 1 << 16

_HEAD_BYTES = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROL_SHARE = 0.03  # Random bytes have three times that.
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_CONTAINERS = (
    (0, b"PK\3\4", "a zip archive or a workbook. Unpack it, or save it as CSV"),
    (0, b"\xd0\xcf\x11\xe0", "a workbook. Save it as CSV"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd. Pipe it through zstdcat"),
    (0, b"PAR1\x15", "Parquet, which is not read. Save it as CSV"),
    (0, b"SQLite format 3\0", "an SQLite database, which is not read. Save the table as CSV"),
    (0, b"%PDF-", "a PDF, which is not read. Save its table as CSV"),
    (257, b"ustar\0", "a tar archive. Unpack it, and name one of its files"),
    (257, b"ustar  \0", "a tar archive. Unpack it, and name one of its files"),
)

_MARKUP = (
    (re.compile(r'\{\s*"[^"]*"\s*:|\[\s*(\{\s*"|\[\s*["\d])'), "JSON"),
    (re.compile(r"<(!doctype html|html|table)\b", re.IGNORECASE), "HTML"),
    (re.compile(r"<\?xml\b"), "XML"),
    (re.compile(r"# (HELP|TYPE) [\w:]+ "), "Prometheus's text format"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextFileWarning(UserWarning):
    """The message is a sentence for the user."""


class TextFileError(Exception):
    """The message is a sentence for the user."""


class BinaryFileError(TextFileError):
    def __init__(self, name: str, head: bytes) -> None:
        super().__init__(f"{name} is {_container(head) or 'binary, not text'}.")
        self.head = head
        """Its first bytes, from which the caller may know a format of its own field."""


def display_name(path: str) -> str:
    return "Standard input" if path == STANDARD_INPUT else path


def detect_encoding(head: bytes) -> tuple[bytes, str]:
    """The byte-order mark, if there is one, and the encoding of what follows it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return mark, encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 >= 8 * min(even, odd):
        return b"", "utf-16-le" if odd > even else "utf-16-be"
    return b"", "utf-8"


def markup_of(first_lines: Iterable[str]) -> str | None:
    """The name of their format, if it is one whose words could pass for a table's."""
    start = "".join(first_lines).lstrip()
    return next((name for pattern, name in _MARKUP if pattern.match(start)), None)


def read_lines(path: str) -> Generator[str, None, None]:
    """Each ends in a plain newline, except a last one that was saved without. Raises TextFileError.

    Bytes of an unknown code page become escapes such as \\xe9, so names that differ stay different. The first
    of them gives a TextFileWarning.
    """
    name = display_name(path)
    try:
        with ExitStack() as stack:
            text = _open_text(path, stack)
            number, has_warned = 0, False
            while line := text.readline(LONGEST_LINE):
                number += 1
                if len(line) == LONGEST_LINE and not line.endswith("\n"):
                    raise TextFileError(f"{name}: line {number} is over {LONGEST_LINE} characters long.")
                if not line.isascii() and _UNDECODED.search(line):
                    line = line.encode(errors="surrogateescape").decode(errors="backslashreplace")
                    if not has_warned:
                        has_warned = True
                        warnings.warn(_legacy_warning(name, number), stacklevel=1)
                yield line.removeprefix("\ufeff")  # Files that were joined have a mark each.
    except EOFError:
        raise TextFileError(f"{name} is cut short: its compressed data ends early. Copy it again.") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno:
            raise TextFileError(f"Cannot read {name}: {error.strerror}.") from None
        raise TextFileError(f"{name} has damaged compressed data ({error}). Copy it again.") from None


def _legacy_warning(name: str, line: int) -> TextFileWarning:
    return TextFileWarning(
        f"{name} is not UTF-8 from line {line} on, so some letters show as escapes such as \\xfc. Save it as "
        "UTF-8, or if it is from Western Windows, convert it with: iconv -f cp1252 -t utf-8"
    )


def _open_text(path: str, stack: ExitStack) -> io.TextIOWrapper:
    is_input = path == STANDARD_INPUT
    stream = stack.enter_context(open(0 if is_input else path, "rb", closefd=not is_input))  # noqa: SIM115
    head = stream.read(_HEAD_BYTES)
    for magic, decompress in _DECOMPRESSORS.items():
        if head.startswith(magic):
            stream = stack.enter_context(decompress(io.BufferedReader(_Rejoined(head, stream))))
            head = stream.read(_HEAD_BYTES)
            break
    _, encoding = detect_encoding(head)
    # Zeros at the very end are what a crash leaves in a text file, and only spoil its last line.
    sample = head.decode(encoding, "replace")
    sample = sample.rstrip("\0") or sample
    if len(_CONTROL.findall(sample)) > _MOST_CONTROL_SHARE * len(sample) or _container(head):
        raise BinaryFileError(display_name(path), head)
    errors = "surrogateescape" if encoding == "utf-8" else "backslashreplace"
    return io.TextIOWrapper(io.BufferedReader(_Rejoined(head, stream)), encoding, errors)


def _container(head: bytes) -> str | None:
    return next((what for at, magic, what in _CONTAINERS if head.startswith(magic, at)), None)


class _Rejoined(io.RawIOBase):
    """Puts back what was read to recognise a stream, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
