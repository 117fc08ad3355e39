"""Builds this floor's parts, and connects them to the news from beneath."""

from ..basics.context import Context
from ..members.floor import MembersFloor
from ..records.floor import RecordsFloor
from ..rows.floor import RowsFloor
from .allocation import Allocation
from .backlog import Backlog
from .copier import Copier
from .first_writes import FirstWrites
from .in_place import InPlace
from .merged_reads import MergedReads
from .pending import Pending
from .placing import Placer
from .reads import Reads
from .replayable import Replayable
from .stage import Stage
from .streams import Streams
from .trims import Trims
from .writes import Writes


class RequestsFloor:
    def __init__(
        self, context: Context, members: MembersFloor, records: RecordsFloor, rows: RowsFloor
    ) -> None:
        loop, pool, geometry, settings = context.loop, context.pool, context.geometry, context.settings
        roster, order, copies = members.roster, records.stage_order, records.copies
        journalled = records.journal.enabled
        first_writes = FirstWrites(
            loop,
            pool,
            geometry,
            roster,
            members.transfers,
            records.zones,
            records.superblocks,
            records.disputes,
            records.stale,
            rows.codec,
            rows.writer.budget,
            rows.updater,
            rows.failed_writes,
            rows.initialiser,
        )
        in_place = InPlace(
            loop, geometry, journalled, records.zones, first_writes, rows.writer, rows.initialiser
        )
        pending = Pending(geometry)
        self.trims = trims = Trims(
            loop,
            geometry,
            roster,
            members.transfers,
            records.zones,
            records.unsynced,
            records.disputes,
            records.stale,
            records.losses,
            records.checkpoints,
            records.superblocks,
            rows.updater,
            first_writes,
            pending,
        )
        replayable = Replayable(geometry, order, copies)
        copier = Copier(
            loop, pool, geometry, settings, roster, records.zones, copies, rows.writer, replayable
        )
        placer = Placer(loop, pool, geometry, roster, copies, copier, pending, in_place)
        self.backlog = Backlog(
            loop, pool, settings, context.report, roster, order, copies, pending, replayable, copier, placer
        )
        self.stage = Stage(
            loop,
            geometry,
            context.counters,
            roster,
            records.superblocks,
            order,
            copies,
            pending,
            replayable,
            copier,
            placer,
            self.backlog,
        )
        self.reads = Reads(geometry, records.zones, rows.reader, pending)
        self.allocation = Allocation(geometry, records.zones, pending)
        self.merged_reads = MergedReads(loop, geometry, roster, rows.hedging, self.reads)
        stage = self.stage if journalled else None
        self.writes = Writes(
            pool, geometry, roster, members.transfers, records.superblocks, trims, in_place, stage
        )
        self.streams = Streams(loop, pool, geometry, roster, self.writes)

        placer.on_placed.connect(self.stage.on_placed)
        placer.on_refused.connect(self.stage.on_refused)
        order.on_recorded.connect(replayable.forget_void)
        order.on_recorded.connect(self.backlog.progress.notify)
        roster.on_halted.connect(self.stage.on_halted)
        roster.on_halted.connect(self.backlog.on_halted)
