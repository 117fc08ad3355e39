"""Whether each drive failed. Where the files do not tell, it asks."""

from collections.abc import Sequence

from ..errors import AdvisorError, quoted
from ..states import (
    STATE_HEADINGS,
    State,
    counts_failures,
    flag_of,
    meaning_of_yes,
    question,
    state_key,
    state_of,
)
from ..tables import name_key
from .database import Database, count_of
from .files import TOTALS, Field
from .staging import Staged

_MOST_UNKNOWN = 0.05
_IN_SERVICE = "active", "censored"  # Not in `states`, since an active alert is a failure.


class Fates:
    def __init__(self, staged: Staged, failed_values: Sequence[str], is_named: bool) -> None:
        """`is_named` if the user chose the column, whose flag says that 1 is a failure."""
        self._staged = staged
        self._failed = {state_key(value) for value in failed_values}
        self._met: set[str] = set()
        # In a table of lifetimes, `event` is the statisticians' word for a failure.
        vague = {name_key(heading) for heading in STATE_HEADINGS.split()} - {"event"}
        self._vague = next((each for each in staged.fate_headings if name_key(each) in vague), None)
        meanings = {meaning_of_yes(each) or State.FAILED for each in staged.fate_headings}
        self._yes = meanings.pop() if len(meanings) == 1 and (is_named or not self._vague) else None
        self._is_mixed = len(meanings) > 1

    def read(self, text: str) -> int | None:
        key = state_key(text)
        if key in self._failed or flag_of(text) is not None:
            self._met.add(key)
        if self._is_mixed and flag_of(text) is not None:
            raise AdvisorError("A 1 means failed in some of the files, and working in others. Give one kind.")
        if self._failed:
            return int(key in self._failed)
        state = State.WORKING if key in _IN_SERVICE else state_of(text, self._yes)
        return 1 if state is State.FAILED else 0 if state is State.WORKING else None

    def warnings(self) -> list[str]:
        if self._vague and self._met and not self._failed:
            return [f"In {quoted(self._vague)}, 1 is taken for a failure. If it is 0, give --failed-value 0."]
        return [f"No row has the --failed-value {quoted(key)}." for key in sorted(self._failed - self._met)]

    def check(self, database: Database, rows: int) -> None:
        """What looks like junk may be a word for one fate. Skipping all such drives would skew the AFR."""
        known = (each for each in self._staged.kind.fields if each not in (Field.FAILURE, Field.HOURS))
        sound = " AND ".join(f'"{each.word}" IS NOT NULL' for each in known)
        is_total = "model IS NOT NULL AND regexp_full_match(trim(failure_cell), '[0-9]+')"
        count, filled, text, file = database.execute(
            "SELECT count(*), count(nullif(trim(failure_cell), '')), mode(trim(failure_cell)), min(file) "
            f"FROM readings WHERE failure IS NULL AND ({sound} OR {is_total})"
        ).fetchall()[0]
        if not count:
            return
        failures = count_of(database, "SELECT sum(failure) FROM readings")
        most_filled = 0 if self._vague or self._yes is None else max(1, _MOST_UNKNOWN * failures)
        if count <= max(1, _MOST_UNKNOWN * rows) and filled <= most_filled:
            return
        name, heading = self._staged.names[file], self._vague or self._staged.fate_headings[0]
        if text.isdecimal() and counts_failures(heading):
            raise AdvisorError(f"{name}, with {text} failures in one row, {TOTALS}")
        values = database.execute("SELECT text FROM failure_texts ORDER BY uses DESC, text LIMIT 20")
        raise AdvisorError(
            f"{question(name, heading, (value for (value,) in values.fetchall()))}; the others then mean "
            "that a drive works."
        )
