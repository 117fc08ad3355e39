"""Writing on past a slow member whose stall the stage cannot absorb, and taking it back.

To the rest of the engine a lagging member is one that is absent: the others record that it is
behind before any write proceeds without it, and the bitmap remembers what it missed. It is attached
again only once the drive holds none of the writes we abandoned, and then catches up like any other.

Both going and returning are decided by a race: one durable write to a scratch sector of every
member at the same moment. A stall that the peers share then blames nobody. A member loses only if it is
later than most of its peers, than the slowest that writes would still wait for, and than its own design.
"""

import os
from collections.abc import Callable, Hashable
from functools import partial
from typing import Final

from toleraid.drives import OUT_OF_SPACE, ZEROS, Kind, Loop, MemberQueue, Priority, SubRequest
from toleraid.ondisk import PROBE_OFFSET, SECTOR_BYTES
from toleraid.policy import Race

from ..basics.reports import Report
from ..basics.settings import LiveSettings
from ..basics.tasks import Signal, spawn
from ..members.member import Member
from ..members.peers import Peers
from ..members.roster import Roster
from ..members.timing import WriteTimer
from ..records.bitmaps import IntentBitmap
from ..records.unchecked import Unchecked
from ..records.unsynced import Unsynced
from ..requests.stage import Stage
from ..rows.locks import RangeLocks
from .lifecycle import Lifecycle

_RACES_TO_WIN: Final = 3
_FIRST_PAUSE_SECONDS: Final = 0.1
_LONGEST_PAUSE_SECONDS: Final = 5.0
_RETRY_FULL_SECONDS: Final = 10.0
_ACQUITTED_SECONDS: Final = 0.5
_NEEDED_SECONDS: Final = 2.0
# A member that lags again soon after returning stays out twice as long as the last time.
_FIRST_HOLD_SECONDS: Final = 1.0
_LONGEST_HOLD_SECONDS: Final = 300.0
_FORGIVEN_SECONDS: Final = 600.0
_SETTLE_SECONDS: Final = 15.0
_OPERATION_BYTES: Final = 64 << 10
"""Moving this much counts as one more small operation."""


class Lagging:
    def __init__(
        self,
        loop: Loop,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        peers: Peers,
        timer: WriteTimer,
        intent: IntentBitmap,
        unsynced: Unsynced,
        unchecked: Unchecked,
        locks: RangeLocks,
        stage: Stage,
        lifecycle: Lifecycle,
    ) -> None:
        self.clients_waiting = 0
        """Writes and flushes under way."""
        self._loop = loop
        self._settings = settings
        self._report = report
        self._roster = roster
        self._timer = timer
        self._intent = intent
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._locks = locks
        self._stage = stage
        self._lifecycle = lifecycle
        self._peers = peers
        self._watching = False
        self._acquitted_until: dict[Member, float] = {}
        self._holds: dict[Member, tuple[float, float]] = {}  # How long, and when it began.
        self._hurried_at = float("-inf")

    def client_waits(self) -> None:
        self.clients_waiting += 1
        if not self._watching and self._settings.current.max_lagging:
            self._watching = True
            spawn(self._watch())

    def forget_those_who_left(self) -> None:
        listed = self._roster.members
        self._acquitted_until = {m: until for m, until in self._acquitted_until.items() if m in listed}
        self._holds = {member: hold for member, hold in self._holds.items() if member in listed}

    def await_return(self, member: Member) -> None:
        spawn(self._take_back(member))

    async def settle(self) -> None:
        """Gives each member that is set aside a fair chance to return, without its usual pauses."""
        self._hurried_at = began = self._loop.now
        self._roster.news.notify()
        while self._lifecycle.running and self._loop.now < began + _SETTLE_SECONDS:
            if not any(member.aside and member.left_at <= began for member in self._roster.members):
                return
            await self._roster.news.within(_FIRST_PAUSE_SECONDS)

    async def _watch(self) -> None:
        while await self._lifecycle.rest(self._settings.current.lag_after_seconds / 4) and (
            self.clients_waiting or self._stage.is_pressed
        ):
            for member in self._roster.serving if self._clients_suffer() else ():
                if self._is_suspect(member) and self._may_lag(member):
                    self._acquitted_until[member] = float("inf")
                    spawn(self._try(member))
        self._watching = False

    def _clients_suffer(self) -> bool:
        """Redundancy is never spent for background work alone, unless that is filling the stage."""
        seconds = self._settings.current.lag_after_seconds / 2
        return self._stage.is_pressed or (self.clients_waiting > 0 and not self._stage.absorbs(seconds))

    def _is_suspect(self, member: Member) -> bool:
        now = self._loop.now
        if member.queue is None or now < self._acquitted_until.get(member, now):
            return False
        is_late = self._timer.lateness.limps(member.write_pace) or self._stuck(member) is not None
        return is_late and not (member.queue.is_discarding or self._peers.is_waking(member))

    def _stuck(self, member: Member) -> Hashable | None:
        """An operation that keeps clients waiting by itself, unless too many peers wait likewise."""
        queue, pace, now = member.queue, member.write_pace, self._loop.now
        if queue is None:
            return None
        if (stuck := self._timer.lateness.stuck(pace, now)) is not None:
            began = pace.pending[stuck][0]
        elif (stuck := queue.oldest_in_background()) and self._locks.keep_a_writer_waiting():
            began = queue.held_since(stuck) or now  # A scrub or rebuild holds its rows meanwhile.
        else:
            return None
        peers = [(peer.write_pace, peer.queue) for peer in self._roster.serving if peer is not member]
        sharing = sum(
            self._timer.lateness.shares_stall(p, q.longest_wait(), began, now) for p, q in peers if q
        )
        overdue = now - began > self._settings.current.lag_after_seconds
        return stuck if overdue and sharing < self._room(member) else None

    def _may_lag(self, member: Member) -> bool:
        return self._room(member) > 0 and not (self._unsynced.pending or self._unchecked.pending)

    def _room(self, member: Member) -> int:
        """How many members could be set aside now, counting this one."""
        roster = self._roster
        others = sum(
            other.lagged and bool(other.aside or other.queue)
            for other in roster.members
            if other is not member
        )
        parities_left = roster.parities_without(member) if member.is_current else roster.redundancy
        if not member.is_current and member.queue and member.queue.longest_wait() > _NEEDED_SECONDS:
            parities_left = 1  # However badly its rebuild is needed, that is not progressing.
        return min(self._settings.current.max_lagging - others, parities_left)

    async def _try(self, member: Member) -> None:
        queue = member.queue
        assert queue
        stuck, began = self._stuck(member), self._loop.now
        in_time = await self._race(member, queue, self._timer.lateness.seconds_to_lose)
        self._acquitted_until[member] = self._loop.now + (_ACQUITTED_SECONDS if in_time else 0)
        # A wait in our own queue is no fault of the drive's, but an operation that the race overtook is.
        patience = self._timer.lateness.seconds_to_overtake(_designed_seconds(member), queue.device.depth)
        is_overtaken = queue.longest_wait() > self._loop.now - began + patience
        guilty = not in_time or (is_overtaken and stuck is not None and self._stuck(member) is stuck)
        member.write_pace.late_seconds = 0.0
        if (
            guilty
            and self._lifecycle.running
            and member.queue is queue
            and self._clients_suffer()
            and self._may_lag(member)
            and not (queue.met_a_discard(began) or self._peers.is_waking(member))
        ):
            member.lagged = True
            self._roster.set_aside(member, "slow")

    async def _race(
        self, member: Member, queue: MemberQueue, allowance: Callable[[Race, int], float]
    ) -> bool:
        """Whether it keeps up. Its `allowance` may grow with the other work that its drive does meanwhile."""
        loop, began, served_before = self._loop, self._loop.now, _served(queue)
        runners = {peer.queue: peer for peer in self._roster.serving if peer.queue} | {queue: member}
        finished: set[MemberQueue | None] = set()  # None stands for the clock.
        arrived = Signal(loop)

        def finish(runner: MemberQueue | None, _write: object = None, error: int = 0) -> None:
            finished.add(runner)
            arrived.notify()
            # Its failure may be that of a flush, which nobody would hear of again.
            if runner and error and error not in OUT_OF_SPACE and not runner.is_shut:
                failed = runners[runner]
                if failed.queue or failed.aside:
                    self._roster.lose(failed, f"could not write ({os.strerror(error)})")

        for runner in runners:
            sector, done = [ZEROS[:SECTOR_BYTES]], partial(finish, runner)
            runner.submit(
                SubRequest(Kind.DURABLE_WRITE, PROBE_OFFSET, SECTOR_BYTES, sector, Priority.URGENT, done)
            )
        await arrived.until(lambda: queue in finished or len(finished) >= len(runners) // 2)
        usual_seconds = loop.now - began
        # Those that could be set aside with it are not waited for.
        remaining = len(runners) - max(1, self._room(member))
        await arrived.until(lambda: queue in finished or len(finished) >= remaining)
        race, limit = Race(usual_seconds, loop.now - began, _designed_seconds(member)), 0.0
        while queue not in finished and (longer := allowance(race, _served(queue) - served_before)) > limit:
            limit = longer
            finished.discard(None)
            timer = loop.call_later(began + limit - loop.now, partial(finish, None))
            await arrived.until(lambda: queue in finished or None in finished)
            timer.cancel()
        return queue in finished

    async def _take_back(self, member: Member) -> None:
        drive, left_at = member.drive, member.left_at
        assert drive
        self._report(
            "warning",
            f"{member} {member.reason}. Writes go on without it for now, with less redundancy.",
        )

        def still_out() -> bool:
            return self._lifecycle.running and member.aside is not None and member.left_at == left_at

        def urgent() -> bool:
            return member.aside != "full" and (
                self._roster.redundancy < 1 or not self._settings.current.max_lagging
            )

        hold = _RETRY_FULL_SECONDS if member.aside == "full" else self._hold_seconds(member)
        while still_out() and self._loop.now < left_at + hold and self._hurried_at < left_at and not urgent():
            await self._roster.news.within(1.0)
        wins, pause = 0, _FIRST_PAUSE_SECONDS
        while still_out():
            if not drive.in_flight and drive.reopen():
                if member.aside != "slow" or urgent() or wins == _RACES_TO_WIN:
                    member.writes_ended += 1
                    member.write_pace.late_seconds = 0.0
                    if wins == _RACES_TO_WIN:
                        member.pace.acquit()
                    self._roster.attach(member, drive, self._intent.flags)
                    self._report("info", f"{member} is back, and is catching up.")
                    return
                won = await self._race(member, drive, self._timer.lateness.seconds_to_win)
                wins, pause = (
                    (wins + 1, _FIRST_PAUSE_SECONDS) if won else (0, min(2 * pause, _LONGEST_PAUSE_SECONDS))
                )
            hurried = self._loop.now < self._hurried_at + _SETTLE_SECONDS
            await self._lifecycle.rest(_FIRST_PAUSE_SECONDS if hurried or drive.in_flight else pause)

    def _hold_seconds(self, member: Member) -> float:
        now = self._loop.now
        last, began = self._holds.get(member, (0.0, float("-inf")))
        hold = (
            min(2 * last, _LONGEST_HOLD_SECONDS)
            if now < began + last + _FORGIVEN_SECONDS
            else _FIRST_HOLD_SECONDS
        )
        self._holds[member] = hold, now
        return hold


def _designed_seconds(member: Member) -> float:
    """For its write in a race. 0 if all members are of one family, and so judged by each other."""
    past = member.write_pace.past
    return past.designed_seconds(SECTOR_BYTES) if past else 0.0


def _served(queue: MemberQueue) -> int:
    """The work that its drive has done so far, in small operations."""
    return sum([sum(kind.counts) + kind.bytes // _OPERATION_BYTES for kind in queue.latencies.values()])
