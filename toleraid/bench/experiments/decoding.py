"""Figure 3 of the paper on HDD fail-slow: how often a coding group cannot be decoded."""

from collections import Counter
from itertools import combinations, count
from math import comb, prod
from random import Random

from toleraid.coding import Code
from toleraid.drives import Behaviour
from toleraid.ondisk import SECTOR_BYTES
from toleraid.policy import Policy, ReadSettings

from .results import Claim, Panel, Result, Table, scaled
from .virtual import VirtualArray, WrongData

_DATA, _PARITY = 5, 1
_RATES = 0.001, 0.002, 0.005, 0.01, 0.02, 0.04
_ENGINE_RATES = 0.01, 0.04
_ENGINE_READS = 4000
_CHUNK_BYTES = 64 << 10
_SYMBOL_BYTES = 64
_PAPER = {(1, 1): 1.5e-3, (2, 1): 2.1e-4, (3, 1): 2.7e-5, (2, 2): 3e-4, (3, 2): 4e-5}
"""At 1%, by expansion and correlation."""

Pattern = tuple[int, ...]
"""For each member, a bit for each lost sector of its part of the group."""


def decodable_patterns(expansion: int, rng: Random) -> list[Pattern]:
    """Those that the real decoder gets right, trying ever more lost sectors until it manages none."""
    code = Code(_DATA, _PARITY, expansion)
    symbols = [memoryview(bytearray(rng.randbytes(_SYMBOL_BYTES))) for _ in range(code.data + code.parity)]
    code.encode(symbols[: code.data], symbols[code.data :])
    found: list[Pattern] = [(0,) * (_DATA + _PARITY)]
    for losses in count(1):
        before = len(found)
        for lost in combinations(range(len(symbols)), losses):
            have = {number: symbol for number, symbol in enumerate(symbols) if number not in lost}
            want = {number: memoryview(bytearray(_SYMBOL_BYTES)) for number in lost}
            try:
                code.decode(have, want)
            except ValueError:
                continue
            if any(want[number] != symbols[number] for number in lost):
                raise WrongData(f"{code} decoded symbols {lost} wrongly")
            bits = sum(1 << number for number in lost)
            found.append(tuple(bits >> at & (1 << expansion) - 1 for at in range(0, len(symbols), expansion)))
        if len(found) == before:
            break
    return found


def failure_chance(patterns: list[Pattern], expansion: int, rate: float, correlation: float) -> float:
    """Of meeting none of these patterns."""

    def chance_of(lost: int) -> float:
        chances = [rate * correlation if lost << 1 >> sector & 1 else rate for sector in range(expansion)]
        return prod(chance if lost >> sector & 1 else 1 - chance for sector, chance in enumerate(chances))

    chances = [chance_of(lost) for lost in range(1 << expansion)]
    return 1 - sum(prod(chances[lost] for lost in pattern) for pattern in patterns)


def papers_bound(expansion: int, rate: float, correlation: float) -> float:
    """The formula of section III-A, which is exact without correlation."""
    size, raised = expansion * (_DATA + _PARITY), correlation * rate
    return sum(
        comb(size, lost) * rate ** (lost // 2) * raised ** (lost - lost // 2) * (1 - raised) ** (size - lost)
        for lost in range(expansion * _PARITY + 1, size + 1)
    )


def figure_3(seed: int, scale: float) -> Result:
    patterns = {expansion: decodable_patterns(expansion, Random(seed)) for expansion in (1, 2, 3)}
    reads = scaled(_ENGINE_READS, scale)

    def chance(expansion: int, correlation: int, rate: float) -> float:
        return failure_chance(patterns[expansion], expansion, rate, correlation)

    at_one_percent: list[dict[str, str | float]] = [
        {
            "Expansion": expansion,
            "Correlation": correlation,
            "Patterns decoded": len(patterns[expansion]),
            "Decoder": chance(expansion, correlation, 0.01),
            "Paper's formula": papers_bound(expansion, 0.01, correlation),
        }
        for expansion, correlation in _PAPER
    ]
    engine = [_engine_row(expansion, rate, seed, reads) for expansion in patterns for rate in _ENGINE_RATES]
    return Result(
        setup=f"5+1. Every pattern of lost sectors is put to the decoder; then the engine makes {reads} "
        "system-assisted reads of whole stripes a row.",
        tables=[
            Table("The chance that a group cannot be decoded, at 1% sector failure", at_one_percent),
            Table("Reads that the engine had to repeat with retries on", engine),
        ],
        claims=[
            Claim(f"Expansion {key[0]}, correlation {key[1]}", f"{value:.1e}", f"{chance(*key, 0.01):.2e}")
            for key, value in _PAPER.items()
        ],
        notes=[
            "With correlation the paper's formula is an upper bound, and its text gives simulated rates.",
            "With expansion 3 one group in five has four sectors, which the expected count allows for.",
        ],
        panels=[
            Panel(
                "5+1",
                "Sector failure %",
                "Chance that decoding fails",
                {
                    f"expansion {expansion}, correlation {correlation}": [
                        (100 * rate, chance(expansion, correlation, rate)) for rate in _RATES
                    ]
                    for expansion, correlation in _PAPER
                },
                {"paper": [(1, value) for value in _PAPER.values()]},
                log_x=True,
                log_y=True,
            )
        ],
        verified_reads=reads * len(engine),
    )


def _engine_row(expansion: int, rate: float, seed: int, reads: int) -> dict[str, str | float]:
    array = VirtualArray(_DATA, _PARITY, _CHUNK_BYTES, seed, expansion=expansion)
    array.behave(Behaviour(latency_seconds=0.005, sector_failure=rate, retry_seconds=0, fast_fail=True))
    array.set_reads(ReadSettings(Policy.ASSISTED))
    run = array.measure(array.stripes(0.05, Random(seed)), reads)
    sizes = Counter((end - start) // SECTOR_BYTES for start, end in array.geometry.groups(0, _CHUNK_BYTES))
    all_decode = prod((1 - papers_bound(size, rate, 1)) ** groups for size, groups in sizes.items())
    return {
        "Expansion": expansion,
        "Sector failure %": 100 * rate,
        "Repeated": run.counters.assisted_retries,
        "Expected": reads * (1 - all_decode),
    }
