"""The AFR to plan with: typed, or looked up in the JSON of `toleraid afr`."""

import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from toleraid.textfiles import display_name, markup_of, read_lines

from ..errors import AdvisorError, MisuseError, listed, quoted
from ..numbers import Numbers
from ..tables import name_key

_LEAST_PERCENT, _MOST_PERCENT = 0.001, 1000
_SUSPECT_BELOW_PERCENT = 0.25
_FEW_FAILURES = 10
_SHORTEST_PARTIAL_MODEL = 6
_MOST_CHARACTERS = 1 << 26
_MODELS_SHOWN = 8


class Afr(NamedTuple):
    percent: float
    model: str | None
    warnings: list[str]


class _Group(NamedTuple):
    model: str
    failures: float | None
    afr_percent: float | None


def typed_afr(text: str) -> Afr:
    """Always in percent, with or without the sign."""
    number = text.strip().removesuffix("%")
    try:
        percent = Numbers().read(number)
    except (ValueError, AdvisorError):
        percent = None
    if percent is None or not _LEAST_PERCENT <= percent <= _MOST_PERCENT:
        raise MisuseError(
            f"--afr: {quoted(text)} is not a percentage from {_LEAST_PERCENT} to {_MOST_PERCENT}, such as "
            "1.5%. For the output of `toleraid afr --json`, use --afr-json."
        )
    warnings = []
    if "%" not in text and percent < _SUSPECT_BELOW_PERCENT:
        warnings.append(
            f"--afr is in percent, and {percent:g}% is very low. If you meant a fraction, "
            f"give --afr {percent * 100:g}%."
        )
    return Afr(percent, None, warnings)


def measured_afr(path: str, models: Iterable[str]) -> Afr:
    """The highest among these models. With none, the file must have only one."""
    name, groups = display_name(path), _read_groups(path)
    matched = [_match(model, groups, name) for model in sorted(set(models))] or groups
    if matched is groups and len(groups) > 1:
        raise MisuseError(f"{name} has {len(groups)} models: {_listed(groups)}. Choose one with --model.")
    worst = max(matched, key=lambda group: group.afr_percent or 0)
    if worst.afr_percent is None or not _LEAST_PERCENT <= worst.afr_percent <= _MOST_PERCENT:
        raise AdvisorError(
            f"{name} has no AFR to plan with for {quoted(worst.model)}: too few of them failed, or they were "
            "watched too briefly. Give --afr, such as the upper end of its confidence interval."
        )
    warnings = [
        f"The AFR of {quoted(group.model)} rests on few failures ({group.failures:g}), and may be far off."
        for group in matched
        if group.failures is not None and group.failures < _FEW_FAILURES
    ]
    if len(set(matched)) > 1:
        warnings.append(f"The drives differ. All are taken to fail like the worst, {quoted(worst.model)}.")
    return Afr(worst.afr_percent, worst.model, warnings)


def _read_groups(path: str) -> list[_Group]:
    refusal = f"{display_name(path)} is not the output of `toleraid afr --json`"
    lines, characters = [], 0
    for line in read_lines(path):
        lines.append(line)
        if (characters := characters + len(line)) > _MOST_CHARACTERS:
            raise AdvisorError(f"{refusal}: it is too large.")
    if (markup := markup_of(lines[:100])) not in (None, "JSON"):
        raise AdvisorError(f"{refusal}: it is {markup}.")
    # A legacy encoding's letters have become escapes that JSON lacks.
    text = re.sub(r"\\.", lambda found: r"\\x" if found[0] == r"\x" else found[0], "".join(lines))
    try:
        groups = [
            _Group(str(group["model"]), _number(group.get("failures")), _number(group["afr_percent"]))
            for group in json.loads(text)["groups"]
        ]
    except json.JSONDecodeError as error:
        raise AdvisorError(f"{refusal}: line {error.lineno} is not JSON.") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        raise AdvisorError(f"{refusal}: it needs `groups`, each with `model` and `afr_percent`.") from None
    if not groups:
        raise AdvisorError(f"{display_name(path)} lists no models. Give --afr.")
    return groups


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _match(model: str, groups: list[_Group], name: str) -> _Group:
    """A drive may add a suffix to its model, or leave out its maker, and sysfs cuts the name short."""
    wanted = name_key(model)
    found = [group for group in groups if name_key(group.model) == wanted] or [
        group for group in groups if _overlap(wanted, name_key(group.model))
    ]
    if len(found) == 1:
        return found[0]
    trouble = "several models like" if found else "no model"
    raise AdvisorError(
        f"{name} has {trouble} {quoted(model)}. It has {_listed(found or groups)}. Give --model or --afr."
    )


def _overlap(one: str, other: str) -> bool:
    shorter, longer = sorted((one, other), key=len)
    return len(shorter) >= _SHORTEST_PARTIAL_MODEL and shorter in longer


def _listed(groups: list[_Group]) -> str:
    return listed((group.model for group in groups), _MODELS_SHOWN)
