"""Builds this floor's parts, and connects them to the news from beneath."""

from toleraid.ondisk import Superblock

from ..basics.context import Context
from ..members.floor import MembersFloor
from .bitmaps import IntentBitmap
from .checkpoints import Checkpoints
from .disputes import Disputes
from .journal import Journal
from .stale import StaleRanges
from .superblocks import Superblocks
from .unsynced import Unsynced
from .zones import Zones


class RecordsFloor:
    def __init__(
        self, context: Context, members: MembersFloor, state: Superblock, highest_promise: int
    ) -> None:
        loop, pool, geometry, settings = context.loop, context.pool, context.geometry, context.settings
        roster, transfers = members.roster, members.transfers
        self.unsynced = Unsynced(geometry, roster)
        self.intent = IntentBitmap(loop, pool, geometry, state.array, roster, transfers, self.unsynced)
        self.zones = Zones(loop, pool, geometry, state.array, roster, transfers)
        self.disputes = Disputes(state, settings.current.force)
        self.journal = Journal(loop, pool, geometry, members.timer, transfers, state)
        self.superblocks = Superblocks(
            loop,
            pool,
            settings,
            roster,
            transfers,
            self.intent,
            self.zones,
            self.unsynced,
            self.disputes,
            self.journal,
            state,
            highest_promise,
        )
        self.checkpoints = Checkpoints(loop, roster, transfers, self.journal, self.superblocks)
        self.stale = StaleRanges(geometry, roster, transfers, self.superblocks)

        self.disputes.on_changed.connect(self.superblocks.commit_soon)
        self.journal.on_short_of_room.connect(self.checkpoints.start_one)
        roster.on_attached.connect(self.journal.open_log)
        roster.on_detached.connect(self.journal.close_log)
        roster.on_detached.connect(self.superblocks.note_departure)
        roster.on_member_lost.connect(self.superblocks.demand)
        roster.on_halted.connect(self.superblocks.demand)
        roster.on_halted.connect(self.journal.abandon)
