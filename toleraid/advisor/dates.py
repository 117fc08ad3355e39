"""Dates and times in any common spelling, as seconds since 1970. One with no offset is taken as UTC."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

from dateutil import parser

from .errors import AdvisorError, quoted
from .numbers import Numbers, is_missing
from .spellings import DateOrder

DAY_SECONDS = 86400

_IN_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[T_, ]+(.+))?", re.IGNORECASE)
_CLOCK = re.compile(
    r"(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? *(?:([ap])\.?m\.?)?"
    r" *(?:z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?(?: (?-i:[A-Z]{3,5}))?",
    re.IGNORECASE,
)
CLOCK_ALONE = re.compile(r"\d\d?:\d\d(?::[\d.,]+)?(?: ?[ap]m)?", re.IGNORECASE)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[-T_ ]?(\d\d):?(\d\d):?(\d\d)?((?:[ Z+-].*)?))?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_CLOCK_FIRST = re.compile(r"^(\d\d?:\d\d.{0,20}?),? (\d{1,4}[-/.]\d\d?[-/.]\d{1,4})$")
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_BEFORE_OFFSET = re.compile(r"(?:gmt|utc)(?=[+-]\d)", re.IGNORECASE)
_ROUNDED = re.compile(r"\d([.,]\d{1,7})?e\+?\d\d?", re.IGNORECASE)
_SERIAL_DAYS = 25569, 73051  # What a spreadsheet calls 1970 and 2100.
_UNIX_SECONDS = 1e8, 5e9
_CELLS_TO_JUDGE_BY = 200
_LONGEST_CELL = 64


class Dates:
    """Of one set of files. Let it `learn` from all of them before you `read` any."""

    def __init__(self, order: DateOrder | None = None) -> None:
        self.order = order
        self.read = lru_cache(1 << 14)(self._read)
        """None if it is blank or NA. Raises ValueError for junk, and AdvisorError if it reads two ways."""
        self._possible = set(DateOrder)

    def learn(self, cells: Iterable[str]) -> None:
        """Takes cells only until the order of day and month is settled, or plainly does not matter."""
        in_doubt, last = False, ""
        for count, cell in enumerate(cells):
            if self.order or (count > _CELLS_TO_JUDGE_BY and not in_doubt):
                return
            found = cell != last and _IN_FIGURES.fullmatch(_plain(last := cell))
            if found and len(found[1]) <= 2 and (orders := _days(found).keys() & self._possible):
                in_doubt, self._possible = True, orders
                if len(orders) == 1:
                    (self.order,) = orders

    def _read(self, cell: str) -> float | None:
        if is_missing(cell):
            return None
        if len(text := _plain(cell)) > _LONGEST_CELL:
            raise ValueError(cell)
        if found := _IN_FIGURES.fullmatch(text):
            return self._day(found) + _time_of_day(found[5])
        if compact := _COMPACT.fullmatch(text):
            clock = compact[4] and f"{compact[4]}:{compact[5]}:{compact[6] or '00'}{compact[7]}"
            return _midnight(int(compact[1]), int(compact[2]), int(compact[3])) + _time_of_day(clock)
        # Without a month's name, dateutil would guess the order.
        return _in_words(text) if _MONTH.search(text) else _counted(text)

    def _day(self, found: re.Match[str]) -> float:
        if len(found[1]) == 4 or self.order is DateOrder.YMD:
            return _day_in(DateOrder.YMD, found)
        days = _days(found)
        if self.order in days:
            return days[self.order]
        if self.order and days:
            raise AdvisorError(
                f"{quoted(found[0])} is not in the order {self.order}, of other dates or --date-order."
            )
        if len(meanings := {days[order] for order in days.keys() & self._possible}) > 1:
            choices = " or ".join(f"--date-order {order}" for order in days)
            raise AdvisorError(f"The date {quoted(found[0])} reads more than one way. Give {choices}.")
        if not meanings:
            raise ValueError(found[0])
        return meanings.pop()


def _plain(cell: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", cell).lstrip("'").split())
    return text if text.isdecimal() else _CLOCK_FIRST.sub(r"\2 \1", _WEEKDAY.sub("", text))


def _days(found: re.Match[str]) -> dict[DateOrder, float]:
    """The readings that people use: with points the day leads, and a short year leads only with dashes."""
    orders = [DateOrder.DMY, DateOrder.MDY, DateOrder.YMD][: {".": 1, "/": 2, "-": 3}[found[2]]]
    days = {}
    for order in orders:
        with suppress(ValueError):
            days[order] = _day_in(order, found)
    return days


def _day_in(order: DateOrder, found: re.Match[str]) -> float:
    fields = dict(zip(order, (found[1], found[3], found[4]), strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        raise ValueError(found[0])
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900  # As POSIX has it.
    return _midnight(year, int(fields["m"]), int(fields["d"]))


def _midnight(year: int, month: int, day: int) -> float:
    return datetime(year, month, day, tzinfo=UTC).timestamp()


def _time_of_day(text: str | None) -> float:
    if text is None:
        return 0.0
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if hour > (12 if found[4] else 23) or minute > 59 or second >= 61:
        raise ValueError(text)
    if found[4]:
        hour = hour % 12 + 12 * (found[4].lower() == "p")
    ahead = int(found[6] or 0) * 3600 + int(found[7] or 0) * 60
    return hour * 3600 + minute * 60 + second - (-ahead if found[5] == "-" else ahead)


def _in_words(text: str) -> float:
    """dateutil fills in whatever is missing from its default, so two defaults show an incomplete date."""
    text = _BEFORE_OFFSET.sub(" ", text)  # It would take GMT+1 as POSIX does, for an hour behind.
    try:
        one, other = (
            parser.parse(text, default=datetime(2000 + 4 * n, 1 + 2 * n, 1 + n), tzinfos=_offset_alone)
            for n in (0, 1)
        )
    except (OverflowError, ArithmeticError):
        raise ValueError(text) from None
    if one != other:
        raise ValueError(text)
    return float(one.replace(tzinfo=one.tzinfo or UTC).timestamp())


def _offset_alone(name: str | None, seconds: int | None) -> int:
    """A zone's name may mean several, and dateutil knows only this machine's."""
    return seconds or 0


def _counted(text: str) -> float:
    """Unix time in seconds or finer, or a spreadsheet's days."""
    if _ROUNDED.fullmatch(text):
        raise AdvisorError(f"The time {quoted(text)} was rounded by a spreadsheet. Use the original file.")
    if text.isdecimal():  # Weighing decimal marks would take half the time of reading a large log.
        value = float(text)
    else:
        value = Numbers([text, "0,5" if "," in text else "0.5"]).read(text) or 0.0
    if _SERIAL_DAYS[0] < value < _SERIAL_DAYS[1]:
        return round((value - _SERIAL_DAYS[0]) * DAY_SECONDS)
    for per_second in 1, 1e3, 1e6, 1e9:
        if _UNIX_SECONDS[0] <= value / per_second < _UNIX_SECONDS[1]:
            return value / per_second
    raise ValueError(text)
