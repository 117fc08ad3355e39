"""Shares a fixed number of payload bytes among connections.

Part of a budget is split into equal shares, and a request that fits in its connection's share
waits for nobody. Beyond its share a connection borrows from the common part, first come first
served. The common part can hold the largest request, so every request's turn comes.

The only way to get memory back from a client that has stalled is to drop it. That is done only
when another client is waiting and would get through as a result.
"""

from typing import Final, Protocol

from toleraid.drives import SystemLoop

from .limits import Limits
from .wire import MAX_PAYLOAD_BYTES

_ALL_SHARES_BYTES: Final = 16 << 20
# Keeps shares ready for connections that have yet to arrive.
_LEAST_SHARES: Final = 16
_CHECKS_PER_STALL: Final = 8


class Holder(Protocol):
    def wake(self) -> None:
        """Asks for a refused `take` to be repeated, on a later turn."""

    def stalled_bytes(self, account: "Account") -> int:
        """How much of the account is held only because the client has stalled."""

    def drop_stalled(self) -> None:
        """Closes the connection and its accounts."""


class Account:
    """One connection's use of one budget."""

    __slots__ = ("held_bytes", "_budget", "_granted_bytes")

    def __init__(self, budget: "Budget") -> None:
        self.held_bytes = 0
        self._budget = budget
        self._granted_bytes = 0

    def take(self, charge: int) -> bool:
        """After a refusal, ask for the same again when woken, or after giving something back."""
        if self._granted_bytes:
            self._granted_bytes = 0
            return True
        budget = self._budget
        if self.held_bytes >= budget.connection_bytes:
            return False
        plenty = not budget.waiting and budget.used_bytes + charge <= budget.common_bytes
        if not plenty and not budget.admit_or_queue(self, charge):
            return False
        self.held_bytes += charge
        budget.used_bytes += charge
        return True

    def give_back(self, charge: int) -> None:
        budget = self._budget
        self.held_bytes -= charge
        budget.used_bytes -= charge
        if budget.waiting:
            budget.review_soon()

    def grant(self, charge: int) -> None:
        """Sets bytes aside for the next `take`, so that nobody gets to them first."""
        self._granted_bytes = charge
        self.held_bytes += charge
        self._budget.used_bytes += charge

    def withdraw(self) -> None:
        """Gives up the refused request."""
        self._budget.waiting.pop(self, None)
        granted, self._granted_bytes = self._granted_bytes, 0
        self.give_back(granted)

    def close(self) -> None:
        """What is still held counts as borrowed until it is given back."""
        del self._budget.holders[self]
        self.withdraw()


class Budget:
    def __init__(self, loop: SystemLoop, limits: Limits, extra_bytes: int) -> None:
        self._loop = loop
        self._capacity_bytes = limits.payload_bytes // 2 + extra_bytes
        self._check_seconds = limits.stall_seconds / _CHECKS_PER_STALL
        self._review_due = False
        self._check_due = False
        self.common_bytes = max(self._capacity_bytes - _ALL_SHARES_BYTES, MAX_PAYLOAD_BYTES)
        self.connection_bytes = limits.connection_bytes + extra_bytes
        self.used_bytes = 0
        self.holders: dict[Account, Holder] = {}
        self.waiting: dict[Account, int] = {}
        """The charge each account was refused, oldest first."""

    def open_account(self, holder: Holder) -> Account:
        account = Account(self)
        self.holders[account] = holder
        return account

    def admit_or_queue(self, account: Account, charge: int) -> bool:
        if account in self.waiting:
            return False
        if self._fits(account, charge, may_borrow=not self.waiting):
            return True
        self.waiting[account] = charge
        self._check_later()
        return False

    def review_soon(self) -> None:
        if not self._review_due:
            self._review_due = True
            self._loop.call_soon(self._review)

    def _review(self) -> None:
        self._review_due = False
        first_in_line = True
        for account, charge in list(self.waiting.items()):
            if self._fits(account, charge, may_borrow=first_in_line):
                del self.waiting[account]
                account.grant(charge)
                self.holders[account].wake()
            else:
                first_in_line = False

    def _share_bytes(self) -> int:
        return (self._capacity_bytes - self.common_bytes) // max(len(self.holders), _LEAST_SHARES)

    def _fits(self, account: Account, charge: int, may_borrow: bool) -> bool:
        if account.held_bytes + charge <= self._share_bytes():
            return self.used_bytes + charge <= self._capacity_bytes
        return may_borrow and self._shortfall_bytes(account, charge) <= 0

    def _shortfall_bytes(self, account: Account, charge: int) -> int:
        """How much must come back before the account can have the charge."""
        share = self._share_bytes()
        total = self.used_bytes + charge
        if account.held_bytes + charge <= share:
            return total - self._capacity_bytes
        in_shares = sum(share if other is account else min(other.held_bytes, share) for other in self.holders)
        return total - in_shares - self.common_bytes

    def _check_later(self) -> None:
        if not self._check_due:
            self._check_due = True
            self._loop.call_later(self._check_seconds, self._drop_stalled)

    def _drop_stalled(self) -> None:
        self._check_due = False
        self._review()
        while holder := self._stalled_in_the_way():
            holder.drop_stalled()
            self._review()
        if self.waiting:
            self._check_later()

    def _stalled_in_the_way(self) -> Holder | None:
        stalled = {account: holder.stalled_bytes(account) for account, holder in self.holders.items()}
        if all(stalled[account] for account in self.waiting):
            return None
        share = self._share_bytes()
        borrowers = {account: held for account, held in stalled.items() if held > share}
        # When the export is what holds the memory, dropping a client would help nobody.
        if not borrowers or sum(borrowers.values()) < self._shortfall_bytes(
            *next(iter(self.waiting.items()))
        ):
            return None
        return self.holders[max(borrowers, key=borrowers.__getitem__)]
