"""Builds this floor's parts, and connects them to the news from beneath."""

from ..basics.context import Context
from ..members.floor import MembersFloor
from ..records.floor import RecordsFloor
from ..rows.floor import RowsFloor
from .merged_reads import MergedReads
from .reads import Reads
from .streams import Streams
from .writes import Writes


class RequestsFloor:
    def __init__(
        self, context: Context, members: MembersFloor, records: RecordsFloor, rows: RowsFloor
    ) -> None:
        loop, pool, geometry = context.loop, context.pool, context.geometry
        roster, transfers = members.roster, members.transfers
        self.reads = Reads(geometry, records.zones, rows.reader)
        self.merged_reads = MergedReads(loop, geometry, roster, rows.hedging, self.reads)
        self.writes = Writes(
            loop,
            pool,
            geometry,
            roster,
            transfers,
            records.zones,
            records.journal,
            records.superblocks,
            rows.initialiser,
            rows.writer,
        )
        self.streams = Streams(loop, pool, geometry, roster, self.writes)
