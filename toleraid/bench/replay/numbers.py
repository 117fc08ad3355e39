"""Numbers in a table that may have been through a spreadsheet, in any locale."""

import re
import unicodedata
from decimal import Decimal

from .records import SECTOR_BYTES, AmbiguousError

_SPACING = re.compile(r"[\s'\u2019]")
_SCIENTIFIC = re.compile(r"\d([.,]\d{1,20})?e[+-]?\d{1,2}", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d+)?")
_PLAIN = re.compile(r"\d+(?:([.,])\d*)?")


class Numbers:
    """Methods raise ValueError. It remembers which mark groups digits, to settle the likes of 512.000."""

    def __init__(self) -> None:
        self._grouping = ""

    def whole(self, cell: str) -> tuple[int, int]:
        """The value, and the place of its last written digit: over 1 only in scientific notation."""
        if cell.isdecimal():
            return int(cell), 1
        value = self._read(cell, is_whole=True)
        if value != int(value):
            raise ValueError(cell)
        return int(value), max(1, int(_last_place(value)))

    def offset(self, cell: str) -> tuple[int, bool]:
        """The value, and whether it has lost digits. Zeros dropped from a sector's address are no loss."""
        value, place = self.whole(cell)
        return value, place > 1 and (place > SECTOR_BYTES or value % SECTOR_BYTES > 0)

    def millionths(self, cell: str) -> tuple[int, int]:
        """As `whole`, in millionths, from a cell that may have a fraction."""
        whole, _, fraction = cell.partition(".")
        if whole.isdecimal() and (fraction.isdecimal() or not fraction):
            return int(whole + fraction[:6].ljust(6, "0")), 1
        value = self._read(cell, is_whole=False).scaleb(6)
        return int(value), max(1, int(_last_place(value))) if "e" in cell.lower() else 1

    def _read(self, cell: str, is_whole: bool) -> Decimal:
        text = _SPACING.sub("", unicodedata.normalize("NFKC", cell)).removeprefix("+")
        if _SCIENTIFIC.fullmatch(text):
            return Decimal(text.replace(",", "."))
        plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
        if plain and grouped and is_whole and text.endswith("000"):
            if not self._grouping:
                raise AmbiguousError(
                    f"{cell} may be {text[:-4]} or {text[:-4]}000. Save the numbers as plain digits."
                )
            if grouped[1] != self._grouping:
                grouped = None
        if grouped and (is_whole or not plain):
            self._grouping = grouped[1]
            text = text.replace(grouped[1], "")
        elif not plain:
            raise ValueError(cell)
        elif plain[1]:
            self._grouping = "," if plain[1] == "." else "."
        return Decimal(text.replace(",", "."))


def _last_place(value: Decimal) -> Decimal:
    return Decimal(1).scaleb(int(value.as_tuple().exponent))
