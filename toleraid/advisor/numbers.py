"""Numbers as any locale writes them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from .errors import AdvisorError, quoted
from .spellings import DecimalMark

YES, NO = frozenset({"1", "true", "yes"}), frozenset({"0", "false", "no"})
"""A flag, as any program writes one."""

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nil", "\\n", "-", "--", "?"}
_SPACING = re.compile(r"[\s'\u2019]")
_ORDINARY = re.compile(r"\d{1,18}(?:\.\d\d?|\.\d{4,})?")  # Three decimals might be thousands.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|(?=\{mark}\d))(\{mark}\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


class Numbers:
    """Of one file. The likes of 1,234 are read as its other numbers suggest, and never guessed.

    `sample` is some of its numeric cells, and `separator` what parts them.
    """

    def __init__(
        self, sample: Iterable[str] = (), mark: DecimalMark | None = None, separator: str = ""
    ) -> None:
        votes = Counter(marks[0] for cell in sample if len(marks := _possible_marks(_plain(cell))) == 1)
        self._separator = separator
        self.mark: str | None = None
        if mark:
            self.mark = "." if mark is DecimalMark.POINT else ","
        elif votes:
            self.mark = votes.most_common(1)[0][0]

    def read(self, cell: str) -> float | None:
        """None if it is blank or NA. Raises ValueError for junk, and AdvisorError if it reads two ways."""
        if _ORDINARY.fullmatch(cell):
            return float(cell)
        if is_missing(cell):
            return None
        text = _plain(cell)
        if not (marks := _possible_marks(text)):
            raise ValueError(cell)
        mark = marks[0] if len(marks) == 1 or not _EITHER_WAY.fullmatch(text) else self._settle(text)
        value = float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
        if not math.isfinite(value):
            raise ValueError(cell)
        return value

    def whole(self, cell: str) -> int | None:
        """Like `read`, for a count, in which 1,234 and 1.234 can only be grouped digits."""
        text = cell if cell.isdecimal() else _plain(cell)
        if _EITHER_WAY.fullmatch(text) and not text.endswith("000"):
            return int(text.replace(",", "").replace(".", ""))
        if (value := self.read(cell)) is not None and not value.is_integer():
            raise ValueError(cell)
        return None if value is None else int(value)

    def _settle(self, text: str) -> str:
        if self.mark:
            return self.mark
        # Locales that group with points part their cells with semicolons.
        if "." in text and self._separator != ";":
            return "."
        raise AdvisorError(
            f"{quoted(text)} may be a fraction or thousands. Give --decimal point or --decimal comma."
        )


def _plain(cell: str) -> str:
    return _SPACING.sub("", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-")


def _possible_marks(text: str) -> list[str]:
    return [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
