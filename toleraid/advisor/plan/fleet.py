"""The units of a system and their failure domains, including the units that its log never names."""

import heapq
import re
from collections import Counter
from dataclasses import dataclass

from ..errors import AdvisorError, MisuseError, quoted
from .events import Unit
from .log import FailureLog

MOST_UNITS = 1_000_000
MOST_DOMAINS = 4096

_FEWER_UNITS = "Give a part of the log, and its size with --units."
_NUMBER = re.compile(r"\d{1,15}")


@dataclass(frozen=True)
class FleetOptions:
    units: int | None = None
    domain_size: int | None = None
    first_number: int | None = None
    domain_pattern: re.Pattern[str] | None = None


@dataclass(frozen=True)
class Fleet:
    sizes: list[int]
    """The units in each domain. Where domains are unknown, all are in one."""
    domain_of: dict[Unit, int]
    domain_rule: str | None
    """How the domains were found, in words."""
    warnings: list[str]

    @property
    def units(self) -> int:
        return sum(self.sizes)

    @property
    def has_domains(self) -> bool:
        return len(self.sizes) > 1


def find_fleet(log: FailureLog, options: FleetOptions) -> Fleet:
    seen = sorted(log.units)
    if options.units is not None and options.units < len(seen):
        raise MisuseError(f"--units is {options.units}, but {log.name} names {len(seen)}.")
    total = options.units or (log.stated_units if (log.stated_units or 0) >= len(seen) else None)
    if (total or 0) > MOST_UNITS:
        raise AdvisorError(f"A system may have {MOST_UNITS:,} units at most, not {total:,}. {_FEWER_UNITS}")

    if options.domain_size:
        domains, sizes, rule = _by_number(seen, total, options.domain_size, options.first_number)
    else:
        domains, sizes, rule = _by_label(seen, total, options.domain_pattern, log.domain_heading)
    if len(sizes) > MOST_DOMAINS or sum(sizes) > MOST_UNITS:
        if sum(sizes) > MOST_UNITS:
            cure = "If the numbers start high, give --first-number." if options.domain_size else _FEWER_UNITS
        elif options.domain_size:
            cure = f"Give --domain-size {-(-sum(sizes) // MOST_DOMAINS)} or more."
        elif options.domain_pattern:
            cure = "Give a --domain-pattern that matches less of each name, or none."
        else:
            cure = "Name larger domains with --domain-column, or do without: --domain-column none."
        raise AdvisorError(
            f"That makes {sum(sizes):,} units in {len(sizes):,} domains ({rule}). "
            f"The most is {MOST_UNITS:,} in {MOST_DOMAINS:,}. {cure}"
        )
    warnings = []
    if total is None:
        warnings.append(f"{log.name} shows {sum(sizes)} units. If others never failed, give --units.")
    if rule and len(sizes) == 1:
        warnings.append(f"All units are in one domain ({rule}), so placement makes no difference.")
    return Fleet(sizes, dict(zip(seen, domains, strict=True)), rule, warnings)


def _by_label(
    seen: list[Unit], total: int | None, pattern: re.Pattern[str] | None, heading: str | None
) -> tuple[list[int], list[int], str | None]:
    labels = [_matched(pattern, unit.name) if pattern else unit.domain for unit in seen]
    counts = Counter(labels)
    index = {label: position for position, label in enumerate(counts)}
    # Units that never failed are put where they make the domains most alike.
    smallest = sorted((count, index[label]) for label, count in counts.items())
    for _ in range((total or 0) - len(seen)):
        heapq.heapreplace(smallest, (smallest[0][0] + 1, smallest[0][1]))
    sizes = [count for count, _ in sorted(smallest, key=lambda entry: entry[1])]
    rule = f"by the pattern {quoted(pattern.pattern)}" if pattern else heading and f"by {quoted(heading)}"
    return [index[label] for label in labels], sizes, rule


def _matched(pattern: re.Pattern[str], name: str) -> str:
    if not (found := pattern.search(name)):
        raise MisuseError(f"--domain-pattern does not match the unit {quoted(name)}.")
    return found[min(pattern.groups, 1)] or ""


def _by_number(
    seen: list[Unit], total: int | None, size: int, first: int | None
) -> tuple[list[int], list[int], str | None]:
    numbers = [_number(unit.name) for unit in seen]
    if len(set(numbers)) < len(numbers):
        shared = Counter(numbers).most_common(1)[0][0]
        raise MisuseError(
            f"--domain-size: several units have the number {shared}. Use --domain-column or --domain-pattern."
        )
    if first is None:
        first = int(min(numbers) == 1)
    blocks = [(number - first) // size for number in numbers]
    counts = dict(sorted(Counter(blocks).items()))
    if total is None:
        total = (len(counts) - 1) * size + (max(numbers) - first) % size + 1
    unseen, sizes = total - len(seen), []
    for count in counts.values():
        sizes.append(count + (added := min(size - count, unseen)))
        unseen -= added
    sizes += [min(size, left) for left in range(unseen, 0, -size)]
    index = {block: position for position, block in enumerate(counts)}
    return [index[block] for block in blocks], sizes, f"of {size} numbers each, counted from {first}"


def _number(name: str) -> int:
    if not (numbers := _NUMBER.findall(name)):
        raise MisuseError(f"--domain-size needs numbered units, and one is called {quoted(name)}.")
    return int(numbers[-1])
