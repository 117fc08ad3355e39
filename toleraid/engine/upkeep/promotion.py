"""Making a member current once it holds everything, in place of the others in its slot."""

import os

from toleraid.drives import Loop
from toleraid.ondisk import Geometry, Standing

from ..basics.reports import Report
from ..basics.tasks import together
from ..members.member import Member
from ..members.roster import Roster
from ..records.bitmaps import IntentBitmap
from ..records.checkpoints import Checkpoints
from ..records.copies import Copies
from ..records.stage_order import StageOrder
from ..records.superblocks import Superblocks
from ..records.zones import Zones
from ..requests.backlog import Backlog
from .membership import Membership
from .rebuild import Rebuild


class Promotion:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        report: Report,
        roster: Roster,
        intent: IntentBitmap,
        zones: Zones,
        superblocks: Superblocks,
        checkpoints: Checkpoints,
        order: StageOrder,
        copies: Copies,
        backlog: Backlog,
        membership: Membership,
        rebuild: Rebuild,
    ) -> None:
        self.obstacle: str | None = None
        """Why a member that holds everything is not current yet, as a sentence."""
        self._loop = loop
        self._geometry = geometry
        self._report = report
        self._roster = roster
        self._intent = intent
        self._zones = zones
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._order = order
        self._copies = copies
        self._backlog = backlog
        self._membership = membership
        self._rebuild = rebuild

    async def promote_one(self) -> bool:
        roster = self._roster
        member = next((m for m in roster.serving if m.missing is not None and 1 not in m.missing), None)
        if member is None:
            self.obstacle = None
            return False
        self._copies.keep_out_of(member.slot)
        try:
            return await self._promote(member)
        finally:
            self._copies.keep_out_of(None)

    async def _promote(self, member: Member) -> bool:
        roster, missing = self._roster, member.missing
        # No copy may still count on the member that it replaces, nor an old one in its own ring revive.
        if error := await self._backlog.raise_floor(self._order.next - 1):
            self._note_obstacle(member, error)
            return False
        self.obstacle = None
        await self._rebuild.heal_stale(member)  # The member it replaces may hold the only other copy.
        stale = list(member.stale)
        # It must carry the bitmaps, and no write may still be replayable that it did not log.
        await self._superblocks.commit()
        await together(self._loop, [self._intent.give_to(member), self._zones.give_to(member)])
        await self._checkpoints.cover_everything()
        if member.missing is not missing or list(member.stale) != stale:
            return True
        member.lagged = False
        others = [
            other for other in roster.in_slot(member.slot) if other is not member and not other.is_being_built
        ]
        member.standing, member.missing, member.valid_bytes = (
            Standing.CURRENT,
            None,
            self._geometry.data_bytes,
        )
        await self._membership.dismiss(others, erase=True)
        self._copies.keep_out_of(None)
        if self._geometry.data == 1:  # Only a mirror had no member to spare for a kept write's next copy.
            await self._backlog.raise_floor(self._order.next - 1)
        lost = f", but for {member.stale.total} bytes that could not be rebuilt" if member.stale else ""
        self._report(
            "info",
            f"{member} is up to date{lost}." + "".join(f" {m.path} has left the array." for m in others),
        )
        return True

    def _note_obstacle(self, member: Member, error: int) -> None:
        obstacle = (
            f"{member} is rebuilt, but cannot take over while the stage keeps a write that can be neither "
            f"put in place ({os.strerror(error)}) nor copied to other members. Data is safe. Free some "
            "space, or write all of the block that the log names again."
        )
        if obstacle != self.obstacle:
            self._report("error", obstacle)
        self.obstacle = obstacle
