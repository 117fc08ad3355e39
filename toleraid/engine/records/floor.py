"""Builds this floor's parts, and connects them to the news from beneath."""

from toleraid.ondisk import Superblock

from ..basics.context import Context
from ..members.floor import MembersFloor
from .bitmaps import IntentBitmap
from .checkpoints import Checkpoints
from .copies import Copies
from .disputes import Disputes
from .journal import Journal
from .losses import Losses
from .stage_order import StageOrder
from .stage_reader import StageReader
from .stale import StaleRanges
from .superblocks import Superblocks
from .unchecked import Unchecked
from .unsynced import Unsynced
from .zones import Zones


class RecordsFloor:
    def __init__(
        self, context: Context, members: MembersFloor, state: Superblock, highest_promise: int
    ) -> None:
        loop, pool, geometry, settings = context.loop, context.pool, context.geometry, context.settings
        roster, transfers = members.roster, members.transfers
        self.unsynced = Unsynced(geometry, roster)
        self.unchecked = Unchecked(state)
        self.intent = IntentBitmap(loop, pool, geometry, state.array, roster, transfers, self.unsynced)
        self.zones = Zones(loop, pool, geometry, state, roster, transfers)
        self.disputes = Disputes(state, settings.current.force)
        self.losses = Losses(geometry, state)
        self.journal = Journal(loop, pool, geometry, members.timer, transfers, state)
        self.stage_order = StageOrder(state)
        self.superblocks = Superblocks(
            loop,
            pool,
            settings,
            roster,
            transfers,
            self.intent,
            self.zones,
            self.unsynced,
            self.unchecked,
            self.disputes,
            self.losses,
            self.journal,
            self.stage_order,
            state,
            highest_promise,
        )
        self.checkpoints = Checkpoints(loop, roster, transfers, self.journal, self.superblocks)
        self.stale = StaleRanges(
            geometry,
            roster,
            transfers,
            self.unsynced,
            self.unchecked,
            self.disputes,
            self.losses,
            self.superblocks,
        )
        self.copies = Copies(
            loop,
            pool,
            geometry,
            context.counters,
            roster,
            members.timer,
            transfers,
            self.stage_order,
            self.superblocks,
        )
        self.stage_reader = StageReader(loop, pool, geometry, transfers)

        self.disputes.on_changed.connect(self.superblocks.commit_soon)
        self.losses.on_changed.connect(self.superblocks.commit_soon)
        self.journal.on_short_of_room.connect(self.checkpoints.start_one)
        roster.on_attached.connect(self.journal.open_log)
        roster.on_detached.connect(self.journal.close_log)
        roster.on_detached.connect(self.superblocks.note_departure)
        roster.on_member_lost.connect(self.superblocks.demand)
        roster.on_halted.connect(self.superblocks.demand)
        roster.on_halted.connect(self.journal.abandon)
        roster.on_halted.connect(self.copies.follow_members)
        if self.journal.enabled:  # Otherwise there are no rings, and the stage has no capacity.
            roster.on_changed.connect(self.copies.follow_members)
