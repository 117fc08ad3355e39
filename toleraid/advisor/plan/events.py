"""From rows that give a unit's state to its outages."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import AdvisorError, listed, quoted
from ..numbers import is_missing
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
from ..tables import Column, Table

_HEADINGS = Column("state", STATE_HEADINGS.split(), "")
_VAGUE_HEADINGS = Column("state", [*_HEADINGS.names, "to", "value", "type", "action"], "")
_EVERY_ROW = "; or if every row is a failure, --state-column none."


class Unit(NamedTuple):
    """Every host has an sda and every shelf a slot 1, so a name alone may not tell units apart."""

    name: str
    host: str = ""
    domain: str = ""
    system: str = ""


class Failure(NamedTuple):
    start: float
    end: float | None
    unit: Unit


Entry = tuple[Failure, str]
"""A row, as if it were a failure, and its state's cell."""


def find_state_column(table: Table) -> str | None:
    """By its cells first: beside a `severity` that is always critical, any heading may have the state."""
    telling, named = [], []
    for heading, cells in table.samples().items():
        states = {state_of(cell) for cell in cells}
        flags = {flag_of(cell) for cell in cells if not is_missing(cell)}
        yes, is_vague = meaning_of_yes(heading), _VAGUE_HEADINGS.find([heading]) is not None
        is_state = _HEADINGS.find([heading]) is not None
        recovers = bool(states & {State.WORKING, State.REPAIRED})
        if (recovers and State.FAILED in states) or (flags == {True, False} and (yes or is_vague)):
            telling.append(heading)
        # `failed`, `down` and `up` may head times too.
        elif (recovers and is_vague) or (yes and flags - {None}) or (flags and is_state):
            named.append(heading)
    found = telling or named
    best = next((at for at, heading in enumerate(found) if meaning_of_yes(heading) is State.FAILED), None)
    if best is None and (best := _VAGUE_HEADINGS.find(found)) is None and len(found) > 1:
        raise AdvisorError(
            f"{table.name} has states in {listed(found)}. Choose one with --state-column{_EVERY_ROW}"
        )
    return found[best or 0] if found else None


def find_failures(
    name: str, heading: str, entries: list[Entry], failed: Sequence[str], working: Sequence[str]
) -> tuple[list[Failure], list[str]]:
    """With warnings. `failed` and `working` are values as the user gave them."""
    cells = Counter(cell for _, cell in entries)
    has_ends = any(row.end is not None for row, _ in entries)
    states = _states(heading, list(cells), failed, working, has_ends)
    if set(states.values()) == {State.WORKING} and not failed:
        raise AdvisorError(f"{name} lists no failures: {quoted(heading)} is only {listed(cells)}{_EVERY_ROW}")
    if not failed and (None in states.values() or State.FAILED not in states.values()):
        raise AdvisorError(question(name, heading, cells) + _EVERY_ROW)
    kept = [(row, state) for row, cell in entries if (state := states[cell])]
    failures = [row for row, state in kept if state is State.FAILED]
    if not failures:
        raise AdvisorError(f"--failed-value: {name} has none of these in {quoted(heading)}: {listed(cells)}.")
    warnings = []
    if has_ends:
        # An alert is listed when it fires, and again with its end.
        ended = {(row.start, row.unit) for row in failures if row.end is not None}
        if not ended and not failed:  # Then the others may be failures too, which have been repaired.
            raise AdvisorError(question(name, heading, cells) + _EVERY_ROW)
        failures = [row for row in failures if row.end is not None or (row.start, row.unit) not in ended]
    elif len(failures) < len(kept) and not counts_failures(heading):
        starts = len(failures)
        failures, orphans = _paired(kept)
        if not failed and orphans > max(1, sum(row.end is not None for row in failures)):
            raise AdvisorError(question(name, heading, cells) + _EVERY_ROW)  # They may be closed tickets.
        if repeats := starts - len(failures):
            warnings.append(f"A unit that is down cannot fail again. Rows that say so: {repeats} left out.")
        if orphans:
            warnings.append(f"Recoveries with no failure before them: {orphans} left out.")
    if others := [cell for cell in cells if states[cell] is not State.FAILED]:
        hint = " If one ends an outage, give --ok-value." * (None in states.values() and not has_ends)
        warnings.insert(0, f"Rows whose {quoted(heading)} is {listed(others)} are no failures.{hint}")
    return failures, warnings


def _states(
    heading: str, cells: list[str], failed: Sequence[str], working: Sequence[str], has_ends: bool
) -> dict[str, State | None]:
    yes = meaning_of_yes(heading)
    if flags := {flag_of(value) for value in failed} - {None}:
        yes = State.FAILED if True in flags else State.WORKING
    given = {state_key(value): State.WORKING for value in working}
    given |= {state_key(value): State.FAILED for value in failed}
    states = {cell: given.get(state_key(cell)) or state_of(cell, yes) for cell in cells}
    if failed:
        return {
            cell: None if state is State.FAILED and state_key(cell) not in given else state
            for cell, state in states.items()
        }
    # A row with its own end is an outage, and its state tells only how the matter stands now.
    are_outages = has_ends and State.WORKING not in states.values()
    for cell, state in states.items():
        is_cause = yes is State.FAILED and not is_missing(cell)
        if (state is None and (is_cause or len(cells) == 1 or (are_outages and flag_of(cell) is None))) or (
            state is State.REPAIRED and has_ends
        ):
            states[cell] = State.FAILED
    return states


def _paired(events: list[tuple[Failure, State]]) -> tuple[list[Failure], int]:
    """Also returns how many recoveries ended nothing."""
    if events[0][0].start > events[-1][0].start:
        events.reverse()  # Newest first, which is then the order within one second too.
    failures, orphans = [], 0
    down: dict[Unit, list[Failure]] = {}
    repeats: dict[Unit, list[Failure]] = {}
    for row, state in sorted(events, key=lambda event: event[0].start):
        if state is State.FAILED:
            down.setdefault(row.unit, []).append(row)
        elif starts := down.pop(row.unit, None):
            failures.append(starts[0]._replace(end=row.start))
            repeats[row.unit] = starts[:0:-1]
        elif state is State.REPAIRED and repeats.get(row.unit):  # No repeat, but a second fault at once.
            failures.append(repeats[row.unit].pop()._replace(end=row.start))
        else:
            orphans += state is State.REPAIRED
    return failures + [starts[0] for starts in down.values()], orphans
