"""Replaying the journal after a crash, and finding what the stage held.

A write is rolled forward if every current member in its set logged it. Otherwise nothing of it was
written in place, and it is dropped. Absent members are recorded as behind first, so a recovery that
is interrupted and run again, with other members present, never undoes what this one began.

So is a member that has forgotten a write, since dropping that would roll all the others back.
`evidence.py` tells which have.
"""

from collections.abc import Iterable, Mapping, Sequence

from toleraid.drives import Loop

from ...basics.reports import ArrayError, Report
from ...basics.settings import LiveSettings
from ...basics.tasks import together
from ...members.member import Member
from ...members.roster import Roster
from ...members.transfers import Transfers
from ...records.bitmaps import IntentBitmap
from ...records.log_reader import LogIndex, UnreadableLogError
from ...records.stage_order import StageOrder
from ...records.stage_reader import FoundStage, StageReader
from ...records.superblocks import Superblocks
from ...records.unsynced import Unsynced
from ...records.zones import Zones
from .evidence import Evidence, proven_begun
from .replay import Replay

_Logs = Mapping[Member, LogIndex]


class Recovery:
    def __init__(
        self,
        loop: Loop,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        transfers: Transfers,
        intent: IntentBitmap,
        zones: Zones,
        unsynced: Unsynced,
        superblocks: Superblocks,
        order: StageOrder,
        stage_reader: StageReader,
        evidence: Evidence,
        replay: Replay,
    ) -> None:
        self._loop = loop
        self._settings = settings
        self._report = report
        self._roster = roster
        self._transfers = transfers
        self._intent = intent
        self._zones = zones
        self._unsynced = unsynced
        self._superblocks = superblocks
        self._order = order
        self._stage_reader = stage_reader
        self._evidence = evidence
        self._replay = replay

    async def replay_journal(self) -> int:
        """Returns how many writes were rolled forward. The array must be activated."""
        members = [member for member in self._roster.serving if member.is_current]
        logs = dict(zip(members, await together(self._loop, [self._scan(m) for m in members]), strict=True))
        await self._superblocks.agreed()

        begun = proven_begun(logs, _lacking(logs))
        if (forgetful := _lacking_any(logs, begun)) and not self._put_behind(forgetful):
            self._need_force(_too_forgetful(forgetful))
        sightings = await self._evidence.look_in_place(logs, _lacking(logs).keys() - begun)
        replayed = await self._roll_forward(logs, begun)
        undone, torn = await self._evidence.seemingly_begun(sightings)
        if forgetful := _lacking_any(logs, undone | torn):
            if not self._put_behind(forgetful) and torn:
                self._need_force(_too_forgetful(forgetful))
            replayed = await self._roll_forward(logs, begun)
        await self._transfers.flush(self._roster.serving)
        return replayed

    async def read_stage(self, rescue: bool) -> FoundStage:
        """A member that is behind may hold copies that an earlier start dropped. Only a rescue asks it."""
        members = [member for member in self._roster.serving if member.is_current or rescue]
        found = await self._stage_reader.read(members, self._order.id, self._order.floor)
        await self._superblocks.agreed()
        unreadable = [member for member in found.unreadable if member.queue is not None]
        if len(unreadable) > max(0, self._roster.redundancy) and not self._settings.current.force:
            raise ArrayError(
                f"Part of the stage on {' and '.join(map(str, unreadable))} is unreadable, and may hold the "
                "only copy of a write. Bring the missing members back, or start with --force, which may lose "
                "the last writes."
            )
        return found

    async def check_first_writes(self, own_fresh: Mapping[Member, Iterable[tuple[int, int]]]) -> None:
        """They are not journalled, so a member that has forgotten one needs a check of its own."""
        forgetful = [
            member
            for member, fresh in own_fresh.items()
            if await self._evidence.disagree(self._zones.unknown_to(member, fresh)) and member.is_current
        ]
        if not self._put_behind(forgetful):
            self._need_force(_too_forgetful(forgetful))

    def _put_behind(self, forgetful: Sequence[Member]) -> bool:
        if forgetful and len(forgetful) > self._roster.redundancy:
            return False
        for member in forgetful:
            self._report(
                "warning",
                f"{member} lacks writes that the others completed: it is a copy, or does not honour flushes. "
                "Data is safe, and it is catching up.",
            )
            self._roster.put_behind(member, self._intent.flags)
        return True

    def _need_force(self, refusal: str) -> None:
        if not self._settings.current.force:
            raise ArrayError(refusal)
        self._unsynced.forced = True
        self._unsynced.distrust(self._intent.flags)

    async def _scan(self, member: Member) -> LogIndex:
        log = LogIndex()
        try:
            await self._replay.index(member, log)
        except UnreadableLogError:
            if not self._roster.is_indispensable(member) or not await self._transfers.probe(member):
                self._roster.drop(member, "could not read its journal")
            else:
                self._need_force(
                    f"Part of the journal on {member} is unreadable, and the array cannot spare that member. "
                    "Bring the missing members back, or start with --force, which may lose the last writes.",
                )
        return log

    async def _roll_forward(self, logs: _Logs, begun: set[int]) -> int:
        """Those that have `begun` go on, whoever lacks them."""
        await self._superblocks.agreed()
        logged = {
            record.sequence for member, log in logs.items() if member.is_current for record in log.records
        }
        complete = logged - (_lacking(logs).keys() - begun)
        await together(
            self._loop, [self._replay.apply(member, log, complete) for member, log in logs.items()]
        )
        return len(complete)


def _lacking(logs: _Logs) -> dict[int, int]:
    """For each write that current members logged, a bit for each of its current members that did not."""
    current = [member for member in logs if member.is_current]
    everyone, lacking = sum(1 << member.number for member in current), dict[int, int]()
    for member in current:
        for record in logs[member].records:
            others = lacking.get(record.sequence, record.members & everyone)
            lacking[record.sequence] = others & ~(1 << member.number)
    return {sequence: members for sequence, members in lacking.items() if members}


def _lacking_any(logs: _Logs, writes: set[int]) -> list[Member]:
    masks = {members for sequence, members in _lacking(logs).items() if sequence in writes}
    return [member for member in logs if any(mask >> member.number & 1 for mask in masks)]


def _too_forgetful(members: Sequence[Member]) -> str:
    return (
        f"{' and '.join(map(str, members))} lacked writes that the others had completed, and the array "
        "cannot spare that many members. If one is a copy, put back the original; bring back any that is "
        "missing. Or start with --force, which may lose the last writes."
    )
