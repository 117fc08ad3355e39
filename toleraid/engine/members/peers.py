"""Seeing a member beside the others, so that it is not blamed for its family or for a stall they share."""

from collections import defaultdict
from typing import Final

from toleraid.drives import ROTATIONAL, Loop
from toleraid.policy import SILENT_SECONDS, SPIN_UP_SECONDS, STANDBY_SECONDS, Past

from .member import Member
from .roster import Roster

_READS_ON_TRUST: Final = 8
_WRITES_ON_TRUST: Final = 1  # Few find a drive idle, and `lag_threshold` leaves room for an odd one.
_SLEEPS_ALONE_SECONDS: Final = 60.0


class Peers:
    def __init__(self, loop: Loop, parity: int, roster: Roster) -> None:
        self._loop = loop
        self._parity = parity
        self._roster = roster
        roster.on_changed.connect(self._follow)

    def is_waking(self, member: Member) -> bool:
        """Whether it seems to be leaving standby, or to be working off what queued up meanwhile."""
        pace, now, held_seconds = member.pace, self._loop.now, _held_seconds(member)
        idle_seconds = now - held_seconds - pace.heard_at
        if not held_seconds or idle_seconds < STANDBY_SECONDS:
            return now < pace.awake_at
        if _spins(member) and idle_seconds > _SLEEPS_ALONE_SECONDS and held_seconds < SPIN_UP_SECONDS:
            return True
        # A disk starts only when it is asked for something, which may be after the others have started.
        return self._shares_silence(member, since=max(pace.heard_at, now - held_seconds - SPIN_UP_SECONDS))

    def _excuses(self, member: Member) -> bool:
        return self.is_waking(member) or self._shares_silence(member, self._loop.now - _held_seconds(member))

    def _shares_silence(self, member: Member, since: float) -> bool:
        """Whether more members have been silent than parity can stand in for, and this one may yet answer.

        Disks leave standby one after another, so each that answers renews the time of the rest.
        """
        now = self._loop.now
        others = [peer for peer in self._roster.serving if peer is not member]
        silent = [peer for peer in others if self._silent_seconds(peer) > SILENT_SECONDS]
        woken = [peer.pace.woke_at for peer in others if peer.pace.woke_at > since and peer not in silent]
        latest = max([now - _held_seconds(member), *woken])
        return len(silent) + len(woken) >= self._parity and now - latest < SPIN_UP_SECONDS

    def _silent_seconds(self, member: Member) -> float:
        return min(_held_seconds(member), self._loop.now - member.pace.heard_at)

    def _follow(self) -> None:
        """Where all members are of one family, each is judged by the others, and none needs a past."""
        families: defaultdict[str, list[Member]] = defaultdict(list)
        for member in self._roster.members:
            member.is_excused = self._excuses
            if member.drive and member.slot is not None:
                families[member.drive.device.family].append(member)
        for family in families.values():
            reads, writes = [], []
            for member in family:
                pace, write_pace = member.pace, member.write_pace
                if len(families) == 1:
                    pace.past = write_pace.past = None
                else:
                    pace.past = pace.past or Past(_spins(member), _READS_ON_TRUST)
                    write_pace.past = write_pace.past or Past(_spins(member), _WRITES_ON_TRUST)
                    reads.append(pace.past)
                    writes.append(write_pace.past)
                    pace.past.kin, write_pace.past.kin = reads, writes


def _held_seconds(member: Member) -> float:
    return member.queue.longest_wait() if member.queue else 0.0


def _spins(member: Member) -> bool:
    return member.drive is not None and member.drive.device.family == ROTATIONAL
