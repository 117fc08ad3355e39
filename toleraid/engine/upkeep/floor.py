"""Builds this floor's parts, and connects them to the news from beneath."""

from functools import partial

from ..basics.context import Context
from ..members.floor import MembersFloor
from ..records.floor import RecordsFloor
from ..requests.floor import RequestsFloor
from ..rows.floor import RowsFloor
from .discards import Discards
from .first_sync import FirstSync
from .growth import Growth
from .jobs import JobRunner
from .lagging import Lagging
from .lifecycle import Lifecycle
from .membership import Membership
from .parity_check import ParityCheck
from .promotion import Promotion
from .rebuild import Rebuild
from .repairs import Repairs
from .resync import Resync
from .scheduler import Scheduler
from .scrub import Scrub
from .start.evidence import Evidence
from .start.inventory import Inventory
from .start.recovery import Recovery
from .start.replay import Replay
from .start.startup import Startup
from .tidying import Tidying
from .timeouts import Timeouts


class UpkeepFloor:
    def __init__(
        self,
        context: Context,
        members: MembersFloor,
        records: RecordsFloor,
        rows: RowsFloor,
        requests: RequestsFloor,
    ) -> None:
        loop, pool, geometry = context.loop, context.pool, context.geometry
        settings, report = context.settings, context.report
        roster, transfers = members.roster, members.transfers
        self.lifecycle = Lifecycle(loop, roster)
        self.timeouts = Timeouts(loop, settings, roster)
        self.discards = Discards(loop, roster, transfers, records.zones, self.lifecycle)
        self.lagging = Lagging(
            loop,
            settings,
            report,
            roster,
            members.peers,
            members.timer,
            records.intent,
            records.unsynced,
            records.unchecked,
            rows.locks,
            requests.stage,
            self.lifecycle,
        )
        self.membership = Membership(
            loop,
            pool,
            geometry,
            context.rng,
            settings,
            report,
            roster,
            records.intent,
            records.unsynced,
            records.superblocks,
            self.lifecycle,
        )
        self.repairs = Repairs(
            loop,
            geometry,
            settings,
            report,
            roster,
            transfers,
            rows.locks,
            rows.crosschecker,
            rows.rewriter,
            self.lifecycle,
        )
        self.evidence = Evidence(
            loop,
            geometry,
            transfers,
            records.zones,
            records.unsynced,
            records.unchecked,
            records.disputes,
            records.journal,
            rows.shards,
        )
        self.replay = Replay(roster, transfers, records.journal, records.stale)
        self.recovery = Recovery(
            loop,
            settings,
            report,
            roster,
            transfers,
            records.intent,
            records.zones,
            records.unsynced,
            records.superblocks,
            records.stage_order,
            records.stage_reader,
            self.evidence,
            self.replay,
        )
        self.inventory = Inventory(
            loop,
            geometry,
            report,
            roster,
            records.intent,
            records.zones,
            records.unsynced,
            records.journal,
            self.membership,
            self.recovery,
        )
        self.startup = Startup(
            loop,
            geometry,
            context.rng,
            settings,
            report,
            roster,
            records.unsynced,
            records.journal,
            records.superblocks,
            records.stage_order,
            requests.backlog,
            self.recovery,
            self.inventory,
        )
        self.tidying = Tidying(
            loop,
            roster,
            records.intent,
            records.zones,
            records.journal,
            records.superblocks,
            records.checkpoints,
            requests.backlog,
            self.lifecycle,
        )
        self.rebuild = Rebuild(
            geometry,
            roster,
            transfers,
            records.zones,
            records.unsynced,
            records.stale,
            records.losses,
            rows.locks,
            rows.crosschecker,
            self.lifecycle,
            self.repairs,
        )
        self.promotion = Promotion(
            loop,
            geometry,
            report,
            roster,
            records.intent,
            records.zones,
            records.superblocks,
            records.checkpoints,
            records.stage_order,
            records.copies,
            requests.backlog,
            self.membership,
            self.rebuild,
        )
        self.resync = Resync(
            geometry,
            report,
            roster,
            records.zones,
            records.unsynced,
            records.superblocks,
            records.checkpoints,
            rows.recomputer,
        )
        self.first_sync = FirstSync(geometry, report, records.zones, rows.initialiser)
        self.parity_check = ParityCheck(
            loop,
            geometry,
            report,
            roster,
            transfers,
            records.zones,
            records.unsynced,
            records.unchecked,
            records.disputes,
            records.superblocks,
            rows.locks,
            rows.shards,
            rows.recomputer,
        )
        self.scrub = Scrub(
            loop,
            geometry,
            settings,
            report,
            roster,
            transfers,
            records.zones,
            records.unsynced,
            records.unchecked,
            records.disputes,
            records.superblocks,
            rows.locks,
            rows.crosschecker,
            rows.rewriter,
            rows.updater,
            self.membership.check_spares,
        )
        self.scheduler = Scheduler(
            loop,
            settings,
            roster,
            records.superblocks,
            self.lifecycle,
            self.membership,
            self.promotion,
            self.scrub,
            restoring=[self.resync.job, self.rebuild.job, self.first_sync.job, self.parity_check.job],
            retrying=self.rebuild.stale_job,
            pace=partial(JobRunner, loop, geometry, settings, roster, self.lifecycle),
        )
        self.growth = Growth(
            loop,
            pool,
            geometry,
            context.rng,
            roster,
            transfers,
            records.zones,
            records.unsynced,
            records.superblocks,
            rows.initialiser,
            self.lifecycle,
            self.scheduler,
            self.first_sync,
        )

        roster.on_set_aside.connect(self.lagging.await_return)
        self.membership.on_changed.connect(self.lagging.forget_those_who_left)
        roster.on_halted.connect(self.lifecycle.wake_all)
        roster.on_detached.connect(self.discards.forget)
        requests.trims.on_blank.connect(self.discards.add)
        rows.locks.on_writer_waits.connect(self.scheduler.give_way)
        rows.gatherer.on_read_error.connect(self.repairs.on_read_error)
        rows.crosschecker.on_read_error.connect(self.repairs.on_read_error)
        rows.recomputer.on_read_error.connect(self.repairs.on_read_error)
        rows.crosschecker.on_lost_row.connect(self.repairs.on_lost_row)
        rows.crosschecker.on_guessed_row.connect(self.repairs.on_guessed_row)
        rows.writer.on_lost_row.connect(self.repairs.on_lost_row)
