"""Making what has been written durable in place, so that the journal can forget it."""

from toleraid.drives import Loop

from ..basics.tasks import Rounds
from ..members.roster import Roster
from ..members.transfers import Transfers
from .journal import Journal
from .superblocks import Superblocks


class Checkpoints:
    def __init__(
        self, loop: Loop, roster: Roster, transfers: Transfers, journal: Journal, superblocks: Superblocks
    ) -> None:
        self._roster = roster
        self._transfers = transfers
        self._journal = journal
        self._superblocks = superblocks
        self._rounds = Rounds(loop, self._checkpoint)

    def start_one(self) -> None:
        if not self._rounds.busy:
            self._rounds.request()

    async def cover_everything(self) -> None:
        """Every write begun so far ends, is flushed, and leaves the journal; then the state is committed."""
        await self._journal.finish_all_begun()
        await self._rounds.request()
        await self._superblocks.agreed()

    async def _checkpoint(self) -> None:
        self._roster.check()
        mark = self._journal.mark()
        await self._transfers.flush(self._roster.serving)
        # The second commit records that every member has the first, which came after the flush. A copy
        # of a member that lacks what we now forget therefore shows its age.
        await self._superblocks.commit()
        self._journal.publish(mark)
        await self._superblocks.commit()
        self._journal.reclaim(mark)
