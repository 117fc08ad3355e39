"""Builds this floor's parts, and connects them to the news from beneath."""

from toleraid.policy import Hedging

from ..basics.context import Context
from ..members.floor import MembersFloor
from ..records.floor import RecordsFloor
from .codec import Codec
from .crosscheck import Crosschecker
from .failed_writes import FailedWrites
from .gather import Gatherer
from .locks import RangeLocks
from .parity import ParityPlanner
from .reader import RowReader
from .recomputing import ParityRecomputer
from .rewriting import Rewriter
from .shards import ShardReader
from .trust import ParityTrust
from .updates import RowUpdater
from .writer import RowWriter
from .zeroing import ZoneInitialiser


class RowsFloor:
    def __init__(self, context: Context, members: MembersFloor, records: RecordsFloor) -> None:
        loop, pool, geometry, report = context.loop, context.pool, context.geometry, context.report
        roster, transfers = members.roster, members.transfers
        self.locks = RangeLocks(loop)
        self.codec = Codec(geometry)
        self.hedging = Hedging(context.settings.current.reads, geometry.parity)
        self.trust = ParityTrust(roster, records.unsynced, records.unchecked, records.disputes)
        self.shards = ShardReader(loop, pool, geometry, roster, transfers, records.zones, self.codec)
        self.crosschecker = Crosschecker(
            loop,
            pool,
            geometry,
            roster,
            transfers,
            records.unsynced,
            records.unchecked,
            records.disputes,
            records.losses,
            self.shards,
        )
        self.gatherer = Gatherer(
            loop, pool, geometry, context.counters, roster, self.locks, self.codec, self.hedging, self.trust
        )
        self.reader = RowReader(self.gatherer, records.disputes, self.crosschecker)
        self.rewriter = Rewriter(roster, transfers, records.superblocks, records.stale)
        self.recomputer = ParityRecomputer(
            loop,
            geometry,
            roster,
            records.zones,
            records.unsynced,
            records.disputes,
            records.stale,
            self.locks,
            self.shards,
            self.crosschecker,
            self.rewriter,
        )
        self.failed_writes = FailedWrites(
            loop,
            pool,
            report,
            roster,
            transfers,
            records.unsynced,
            records.superblocks,
            records.stale,
            self.trust,
            self.shards,
            self.rewriter,
        )
        self.updater = RowUpdater(
            geometry,
            roster,
            transfers,
            records.intent,
            records.journal,
            records.superblocks,
            records.checkpoints,
            records.stale,
            records.losses,
            self.locks,
            self.failed_writes,
        )
        self.planner = ParityPlanner(
            pool, geometry, roster, records.disputes, records.unchecked, self.codec, self.hedging, self.reader
        )
        self.initialiser = ZoneInitialiser(
            geometry, roster, transfers, records.zones, records.disputes, records.superblocks, self.updater
        )
        self.writer = RowWriter(
            loop,
            geometry,
            roster,
            records.zones,
            records.unsynced,
            records.disputes,
            records.stale,
            self.failed_writes,
            self.updater,
            self.planner,
        )

        roster.on_changed.connect(lambda: self.hedging.follow([member.pace for member in roster.serving]))
