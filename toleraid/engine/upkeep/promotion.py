"""Making a member current once it holds everything, in place of the others in its slot."""

from toleraid.drives import Loop
from toleraid.ondisk import Geometry, Standing

from ..basics.reports import Report
from ..basics.tasks import together
from ..members.roster import Roster
from ..records.bitmaps import IntentBitmap
from ..records.checkpoints import Checkpoints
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
        backlog: Backlog,
        membership: Membership,
        rebuild: Rebuild,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._report = report
        self._roster = roster
        self._intent = intent
        self._zones = zones
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._order = order
        self._backlog = backlog
        self._membership = membership
        self._rebuild = rebuild

    async def promote_one(self) -> bool:
        roster = self._roster
        member = next((m for m in roster.serving if m.missing is not None and 1 not in m.missing), None)
        if member is None:
            return False
        missing = member.missing
        # No copy may still count on the member that it replaces, nor an old one in its own ring revive.
        if await self._backlog.raise_floor(self._order.next - 1):
            return False
        await self._rebuild.heal_stale(member)  # The member it replaces may hold the only other copy.
        stale = list(member.stale)
        # It must carry the bitmaps, and no write may still be replayable that it did not log.
        await self._superblocks.commit()
        await together(self._loop, [self._intent.save_all(), self._zones.save_all()])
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
        if self._geometry.data == 1:  # Only a mirror had no member to spare for a kept write's next copy.
            await self._backlog.raise_floor(self._order.next - 1)
        lost = f", but for {member.stale.total} bytes that could not be rebuilt" if member.stale else ""
        self._report(
            "info",
            f"{member} is up to date{lost}." + "".join(f" {m.path} has left the array." for m in others),
        )
        return True
