"""The Markov model of a stripe, after *Availability in Globally Distributed Storage Systems*.

Rates may be in any one unit; times come back in its inverse.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

State = TypeVar("State", bound=Hashable)

Losses = Sequence[Sequence[float]]
"""`losses[missing][more]` is the rate of events that take `more` chunks at once while `missing` are gone.

It has a row for each state that the stripe survives, so one more than it has parities.
"""


def mean_time_to_loss(start: State, moves: Iterable[tuple[State, State | None, float]]) -> float:
    """Each move is a state, the next one or None for loss, and a rate. Infinite if loss never comes.

    Every state must be able to reach `start` or loss.

    Solving the generator's equations subtracts rates that agree in their first twenty digits. So states
    are folded into their neighbours one by one, as Grassmann, Taksar and Heyman do: a state's total rate is
    always summed afresh from its exits, and nothing is ever subtracted.
    """
    exits: dict[State, dict[State | None, float]] = {start: {}}
    for source, target, rate in moves:
        if rate and source != target:
            row = exits.setdefault(source, {})
            row[target] = row.get(target, 0.0) + rate
    # For each state: total rate * time to loss = dwell + the sum of (rate * time to loss) over its exits.
    dwell = dict.fromkeys(exits, 1.0)
    while len(exits) > 1:
        folded, onward = exits.popitem()
        total = sum(onward.values())
        for state, row in exits.items():
            if share := row.pop(folded, 0.0) / total:
                dwell[state] += share * dwell[folded]
                for target, rate in onward.items():
                    if target != state:
                        row[target] = row.get(target, 0.0) + share * rate
    loss_rate = exits[start].get(None, 0.0)
    return dwell[start] / loss_rate if loss_rate else math.inf


def independent_losses(chunks: int, parity: int, failure_rate: float) -> Losses:
    return [(0.0, (chunks - missing) * failure_rate) for missing in range(parity + 1)]


def stripe_mttf(losses: Losses, recovery_rate: float) -> float:
    """Chunks are recovered one at a time, which errs on the safe side."""
    moves = [
        (missing, missing + more if missing + more < len(losses) else None, rate)
        for missing, rates in enumerate(losses)
        for more, rate in enumerate(rates)
    ]
    moves += [(missing, missing - 1, recovery_rate) for missing in range(1, len(losses))]
    return mean_time_to_loss(0, moves)


def multi_cell_mttf(cell_mttf: float, cells: int, recovery_rate: float) -> float:
    """Of a whole copy in each of several independent cells: each cell acts as one very reliable chunk."""
    return stripe_mttf(independent_losses(cells, cells - 1, 1 / cell_mttf), recovery_rate)
