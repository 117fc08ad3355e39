"""A budget for hedges that gain nothing, so that noise which hedging cannot beat is soon left alone.

It is counted in reads: a wasted hedge adds the bytes that it read, over the bytes that were wanted.
"""

from typing import Final

_ALLOWED_PER_READ: Final = 0.01
_MOST_CREDIT: Final = 18.0
_DEBT_PER_DOUBLING: Final = 18.0
_MOST_DEBT: Final = 4 * _DEBT_PER_DOUBLING
_REFUND_FOR_A_WIN: Final = 0.25


class Waste:
    __slots__ = ("patience", "_debt")

    def __init__(self) -> None:
        self.patience = 1.0
        """Multiplies every deadline, until the debt is repaid."""
        self._debt = -_MOST_CREDIT

    def earn(self) -> None:
        """A request was made, and with it a little room for waste."""
        if self._debt > 0:
            self._add(-_ALLOWED_PER_READ)
        elif self._debt > -_MOST_CREDIT:
            self._debt -= _ALLOWED_PER_READ

    def settle(self, cost: float, paid_off: bool) -> None:
        self._add(-cost * _REFUND_FOR_A_WIN if paid_off else cost)

    def _add(self, amount: float) -> None:
        self._debt = max(-_MOST_CREDIT, min(_MOST_DEBT, self._debt + amount))
        self.patience = 2 ** max(0.0, self._debt / _DEBT_PER_DOUBLING)
