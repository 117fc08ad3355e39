"""What a cell says of a drive or node: that it failed, works, or was repaired."""

import re
import unicodedata
from collections.abc import Iterable
from enum import Enum, auto

from .errors import listed, quoted
from .numbers import NO, YES
from .tables import name_key

FAILED_HEADINGS = "failure failed death dead died is_failed fail failures failure_count down is_down"
WORKING_HEADINGS = "working healthy is_healthy alive ok up is_up online survived censored"
STATE_HEADINGS = "new_state status state health event event_type alert_state drive_status disk_status"
"""These do not tell what 1 and 0 mean."""

_FAILED, _WORKING, _REPAIRED = (
    set(words.split())
    for words in (
        "fail failed failure fault faulted faulty dead died down offline critical crit firing problem outage "
        "error broken bad unhealthy unavailable unavail unreachable crash crashed",
        "ok okay up online healthy good alive running working normal ready pass passed",
        "resolved recovered recovery repaired restored fixed cleared clear closed replaced",
    )
)
_STARTS = {"start", "started", "begin", "began", "detected", "raised"}
_ENDS = {"end", "ended", "over"}
_FILLERS = {"disk", "drive", "device", "node", "host", "server", "link", "state", "status", "is", "back"}
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_WHOLE = re.compile(r"(?<=\d)([.,]0+)?(e[+-]?0+)?$")


class State(Enum):
    FAILED = auto()
    WORKING = auto()
    REPAIRED = auto()
    """It works, but did fail."""


def state_key(cell: str) -> str:
    """The same for every spelling of one value."""
    return _WHOLE.sub("", " ".join(unicodedata.normalize("NFKC", cell).casefold().split()))


def flag_of(cell: str) -> bool | None:
    key = state_key(cell)
    return True if key in YES or key in ("t", "y") else False if key in NO or key in ("f", "n") else None


def meaning_of_yes(heading: str) -> State | None:
    for state, headings in (State.FAILED, FAILED_HEADINGS), (State.WORKING, WORKING_HEADINGS):
        if name_key(heading) in map(name_key, headings.split()):
            return state
    return None


def counts_failures(heading: str) -> bool:
    return name_key(heading) in ("failures", "failurecount")


def state_of(cell: str, yes: State | None = None) -> State | None:
    """None unless every word is known: "scrub_start" and "predicted failure" are no failures."""
    if (flag := flag_of(cell)) is not None:
        return yes if flag else _opposite(yes)
    words = {word.casefold() for word in _WORD_BREAK.split(unicodedata.normalize("NFKC", cell)) if word}
    words -= _FILLERS
    if words & {"no", "not"}:
        return _opposite(state_of(" ".join(words - {"no", "not"})))
    if words & _FAILED and words <= _FAILED | _STARTS:
        return State.FAILED
    if words <= _FAILED | _REPAIRED | _ENDS and words - _ENDS:
        return State.REPAIRED
    return State.WORKING if words and words <= _WORKING else None


def question(name: str, heading: str, values: Iterable[str]) -> str:
    return (
        f"{name} does not tell which values of {quoted(heading)} mean a failure. It has {listed(values)}. "
        "Give --failed-value for each that does"
    )


def _opposite(state: State | None) -> State | None:
    return State.WORKING if state is State.FAILED else State.FAILED if state is State.WORKING else None
