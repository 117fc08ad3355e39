"""Each floor of the engine, built on only those beneath it."""

import errno
from random import Random

import pytest

from tests.simulator.bench import KIB, POOL, Bench, payload
from tests.simulator.drive import PAGE
from toleraid.drives import Kind, MemberQueue, Priority, VirtualLoop
from toleraid.engine.basics.context import Context
from toleraid.engine.basics.events import Event
from toleraid.engine.basics.reports import Counters
from toleraid.engine.basics.settings import LiveSettings, Settings
from toleraid.engine.basics.tasks import Future, Halted, Rounds, sleep, spawn, together
from toleraid.engine.members.assembly import assemble
from toleraid.engine.members.extents import Extent
from toleraid.engine.members.floor import MembersFloor
from toleraid.engine.members.sighting import identify
from toleraid.engine.records.floor import RecordsFloor
from toleraid.engine.requests.floor import RequestsFloor
from toleraid.engine.rows.bands import Piece
from toleraid.engine.rows.floor import RowsFloor
from toleraid.engine.rows.parity import BandWrite
from toleraid.engine.upkeep.floor import UpkeepFloor
from toleraid.ondisk import SUPERBLOCK_OFFSETS, Standing, newest_copy
from toleraid.ondisk.journal import batch_bytes


class Site(Bench):
    """4+2, assembled, with its members floor and nothing above."""

    def __init__(self):
        super().__init__()
        self.loop, self.ports = VirtualLoop(), []
        queues = [MemberQueue(self.loop, self.port(drive)) for drive in self.drives]
        found = self.do(together(self.loop, [identify(self.loop, POOL, q, self.uuid, 1) for q in queues]))
        self.assembly = assemble(found, read_only=False)
        settings = LiveSettings(Settings())
        self.context = Context(self.loop, POOL, self.geometry, Random(0), settings, self._report, Counters())
        self.members = MembersFloor(self.context, self.assembly.state)
        self.roster = self.members.roster

    def add_records(self):
        self.records = RecordsFloor(self.context, self.members, self.assembly.state, 0)
        return self

    def add_rows(self):
        self.rows = RowsFloor(self.context, self.members, self.records)
        return self

    def attach(self):
        """As a start would."""
        for member in self.roster.members:
            self.roster.attach(member, self.assembly.present[member.uuid].queue, bytearray())
        if hasattr(self, "records"):
            self.do(self.records.zones.load(self.roster.serving))
            self.records.superblocks.may_write = True
        return self

    def superblock(self, index):
        return newest_copy([self.drives[index].read(at, PAGE) for at in SUPERBLOCK_OFFSETS])[0]


def heard(event):
    news = []
    event.connect(lambda *words: news.append(words))
    return news


def test_basics_share_a_round_among_those_who_asked_before_it_began():
    loop, began, event = VirtualLoop(), [], Event()
    ended = heard(event)

    async def action():
        began.append(loop.now)
        await sleep(loop, 1)

    async def ask(name):
        await rounds.request()
        event.emit(name, loop.now)

    rounds = Rounds(loop, action)
    spawn(ask("a"))
    spawn(ask("b"))
    loop.call_later(0.5, lambda: spawn(ask("c")))
    loop.run_until(lambda: len(ended) == 3)
    assert (began, ended) == ([0, 1], [("a", 1), ("b", 1), ("c", 2)])


def test_members_lose_a_dead_drive_announce_it_and_halt_when_too_few_are_left():
    site = Site().attach()
    lost, halted = heard(site.roster.on_member_lost), heard(site.roster.on_halted)

    def write_row():
        extents = [Extent(slot, 0, PAGE, Kind.WRITE, payload(b"x" * PAGE)) for slot in range(6)]
        return site.do(site.members.transfers.write_rows(site.roster.place(extents), Priority.FOREGROUND))

    site.drives[1].dead = True
    assert write_row() == [] and site.drives[0].read(site.geometry.data_offset_bytes, PAGE) == b"x" * PAGE
    assert (site.roster.redundancy, len(lost), halted) == (1, 1, [])
    assert site.superblock(0).members[1].standing is Standing.CURRENT  # Recording it is not for this floor.

    site.drives[2].dead = site.drives[3].dead = True
    write_row()
    assert (site.roster.halted, halted) == (errno.EIO, [()])
    with pytest.raises(Halted):
        site.roster.check()


def test_records_make_a_loss_and_a_logged_write_durable():
    site = Site().add_records().attach()
    records, first = site.records, site.roster.members[0]
    site.roster.fail(site.roster.members[1], "is gone")
    site.do(records.superblocks.agreed())
    assert (
        site.do(records.journal.append([(first, Extent(0, 0, PAGE, Kind.WRITE, payload(b"x" * PAGE)))])) == 0
    )
    site.drives[0].lose_power()
    assert site.superblock(0).members[1].standing is Standing.FAILED
    header = site.drives[0].read(site.geometry.journal_offset, PAGE)
    assert batch_bytes(header, site.geometry, records.journal.id, first.number, 0) == 2 * PAGE


def test_rows_read_a_bad_sector_from_parity_and_announce_it():
    site = Site().add_records().add_rows().attach()
    errors, data = heard(site.rows.gatherer.on_read_error), site.rng.randbytes(PAGE)
    assert (
        site.do(site.rows.writer.write(BandWrite(site.geometry, [Piece(0, 0, PAGE, 0)], [payload(data)])))
        == 0
    )
    drive, at = site.locate(0)
    drive.bad.add(at)
    slot, answer = site.drives.index(drive), Future(site.loop)
    site.rows.reader.read([(slot, 0, PAGE)], lambda error, views: answer.set((error, b"".join(views))))
    assert site.do(answer) == (0, data)
    site.pause(1)
    assert errors == [(site.roster.members[slot], 0, PAGE)] and drive.bad  # Mending it is not for this floor.


def test_requests_take_any_range_of_bytes():
    site = Site().add_records().add_rows().attach()
    requests = RequestsFloor(site.context, site.members, site.records, site.rows)
    site.records.stage_order.resume([])
    data = site.rng.randbytes(150 * KIB + 7)
    assert site.do(requests.streams.write(1000, payload(data))) == 0
    assert site.do(requests.writes.zero(2000, 70 * KIB, may_unmap=True)) == 0
    found = b"".join(site.call(requests.merged_reads.read, 999, len(data) + 2)[0])
    assert found == b"\0" + data[:1000] + bytes(70 * KIB) + data[1000 + 70 * KIB :] + b"\0"


def test_upkeep_starts_an_array_and_rebuilds_a_member_with_no_client():
    site = Site().add_records().add_rows()
    beneath = site.context, site.members, site.records, site.rows
    upkeep = UpkeepFloor(*beneath, RequestsFloor(*beneath))
    site.do(upkeep.startup.run(site.assembly))
    upkeep.lifecycle.keep(upkeep.scheduler.run())
    new, geometry = site.new_drive(), site.geometry
    site.do(upkeep.membership.fail(site.roster.members[0]))
    site.do(upkeep.membership.add_new(MemberQueue(site.loop, site.port(new))))
    site.pause(5)
    assert site.roster.redundancy == 2 and not any(new.read(geometry.data_offset_bytes, geometry.data_bytes))
