"""The real engine on simulated drives, with calls that block in virtual time."""

from dataclasses import replace
from random import Random
from uuid import UUID

from toleraid.drives import GuardedDevice, MergingDevice, Pool, VirtualLoop
from toleraid.engine import Array, Commands, Continuity, RestartState, Settings, Volume, run_to_end, sleep
from toleraid.ondisk import (
    SUPERBLOCK_OFFSETS,
    SUPERBLOCK_SLOT_BYTES,
    Consistency,
    Geometry,
    Layout,
    Superblock,
    first_superblocks,
    initial_writes,
)
from toleraid.ondisk.md import MdArray

from .drive import PAGE, Drive, Port

KIB = 1024
POOL = Pool(32 << 20)


def small_geometry(
    data=4,
    parity=2,
    chunk=16 * KIB,
    layout=Layout.ROTATING,
    rows=256 * KIB,
    unit=32 * KIB,
    journal=128 * KIB,
    expansion=1,
    zone=None,
):
    """Far smaller than `create` allows, so that logs wrap and regions matter within a few writes."""
    room = journal + max(48 * KIB, journal * 2 // 3 // PAGE * PAGE)
    return Geometry(
        data, parity, chunk, layout, expansion, 140 * KIB + room, rows, unit, zone or unit, journal
    ).with_stage()


class Bench:
    def __init__(self, geometry=None, consistency="journal", seed=0, blank=False, files=True):
        """The drives are files on one file system, or else block devices."""
        self.geometry = geometry = geometry or small_geometry()
        self.drive_bytes = geometry.member_bytes + 256 * KIB  # With room for a backup superblock.
        self.rng = Random(seed)
        self.uuid = UUID(int=self.rng.getrandbits(128))
        self.drives, self.log = [], []
        self.files, self.merging = files, False
        self.continuity = None
        self.loop = self.array = self.volume = self.commands = self.on_completion = None
        for _ in range(geometry.slots):
            self.new_drive(used=blank)
        members = [(UUID(int=self.rng.getrandbits(128)), drive.path) for drive in self.drives]
        superblocks = first_superblocks(self.uuid, "test", 0, geometry, Consistency(consistency), members)
        for drive, superblock in zip(self.drives, superblocks, strict=True):
            for offset, data in initial_writes(superblock, not blank, drive.size):
                drive.write(offset, data)

    def new_drive(self, used=True):
        """A used one is full of somebody else's data."""
        geometry = self.geometry
        drive = Drive(f"drive{len(self.drives)}", self.drive_bytes, self.rng)
        drive.file_system = 1 if self.files else None
        if used:
            drive.write(0, self.rng.randbytes(min(geometry.member_bytes, 32 << 20)))
        else:
            drive.write(0, bytes(min(geometry.data_offset_bytes, geometry.journal_offset + (1 << 20))))
        self.drives.append(drive)
        return drive

    def enlarge_drives(self, more_bytes):
        """With junk. Not one that was cut short."""
        for drive in self.drives:
            if drive.size == self.drive_bytes:
                drive.write(drive.size, self.rng.randbytes(min(more_bytes, 1 << 20)))
                drive.size += more_bytes
        self.drive_bytes += more_bytes

    def pass_for_adopted(self, wrong_rows=()):
        """Of an array that is stopped. One or all of the parities of those rows become junk."""
        geometry = self.geometry
        shape = 2, 6, 2, geometry.slots, False, geometry.chunk_bytes
        origin = MdArray(self.uuid, b"md", 0, 0, *shape, geometry.data_offset_bytes, geometry.data_bytes)
        for drive in self.drives:
            for at in SUPERBLOCK_OFFSETS:
                own = Superblock.decode(drive.read(at, SUPERBLOCK_SLOT_BYTES))
                drive.write(at, replace(own, origin=origin, unchecked=(0, geometry.data_bytes)).encode())
        for row in wrong_rows:
            parities = geometry.slots_at(row)[geometry.data :]
            for slot in self.rng.choice([parities, [self.rng.choice(parities)]]):
                self.drives[slot].write(geometry.data_offset_bytes + row, self.rng.randbytes(PAGE))

    def port(self, drive):
        self.ports.append(Port(self.loop, drive, on_completion=self.on_completion))
        guarded = GuardedDevice(self.loop, self.ports[-1])
        return MergingDevice(self.loop, guarded) if self.merging else guarded

    def start(self, without=(), remembering=False, **settings):
        """`without` holds drives or their indices. An engine that is restarted is `remembering`."""
        known = RestartState.decode(self.continuity.known.encode()) if remembering else RestartState()
        self.continuity = Continuity(known)
        self.loop, self.ports = VirtualLoop(), []
        self.loop.call_later(3600, _hung)
        ports = [
            self.port(d) for index, d in enumerate(self.drives) if index not in without and d not in without
        ]
        self.rng.shuffle(ports)
        self.array = Array(
            self.loop, POOL, self.uuid, ports, Settings(**settings), self._report, self.rng, self.continuity
        )
        self.volume, self.commands = Volume(self.array), Commands(self.array)
        self.do(self.array.start())
        return self

    def stop(self):
        assert self.do(self.array.stop())
        self.crash(power_too=True)

    def crash(self, power_too=True):
        for drive in self.drives:
            drive.lose_host()
            if power_too:
                drive.lose_power()
        self.loop = self.array = self.volume = self.commands = None

    def do(self, work):
        return run_to_end(self.loop, work)

    def pause(self, seconds):
        self.do(sleep(self.loop, seconds))

    def call(self, request, *arguments):
        outcome = []
        request(*arguments, lambda *result: outcome.append(result))
        self.loop.run_until(lambda: outcome)
        if outcome[0][0]:
            raise OSError(outcome[0][0], "the request failed")
        return outcome[0][1:]

    def read(self, offset=0, length=None):
        length = self.geometry.size_bytes - offset if length is None else length
        return b"".join(self.call(self.volume.read, offset, length)[0])

    def write(self, offset, data, fua=False):
        self.call(self.volume.write, offset, payload(data), fua)

    def flush(self):
        self.call(self.volume.flush)

    def fill(self):
        data = self.rng.randbytes(self.geometry.size_bytes)
        self.write(0, data)
        self.flush()
        return bytearray(data)

    def rewrite(self, offset=0, length=None, fua=True):
        """New bytes, by default a stripe, which `data` follows."""
        new = self.rng.randbytes(length or self.geometry.stripe_bytes)
        self.write(offset, new, fua)
        self.data[offset : offset + len(new)] = new

    def assert_whole_without(self, *lost):
        """Whole now, and with good parity, since the lost members' data can come from nowhere else."""
        assert self.wait().state == "clean"
        self.stop()
        assert self.start(without=lost).read() == self.data

    def grow(self):
        self.geometry = self.do(self.commands.grow())
        self.data += bytes(self.geometry.size_bytes - len(self.data))

    def drain(self):
        self.do(self.array.run.requests.backlog.drain())

    def wait(self):
        return self.do(self.commands.wait())

    def scrub(self, repair=False):
        self.do(self.commands.start_scrub(repair))
        return self.do(self.commands.scrub_result())

    def member(self, drive):
        """Its status, or None if the array does not list it."""
        drive = self.drives[drive] if isinstance(drive, int) else drive
        return next((m for m in self.commands.status().members if m.path == drive.path), None)

    def uuid_of(self, drive):
        return UUID(self.member(drive).uuid)

    def locate(self, offset):
        """The drive and the offset on it of an array's byte, while the first members still serve."""
        geometry = self.geometry
        chunk, within = divmod(offset, geometry.chunk_bytes)
        stripe, shard = divmod(chunk, geometry.data)
        row = stripe * geometry.chunk_bytes + within
        return self.drives[geometry.slots_at(row)[shard]], geometry.data_offset_bytes + row - row % PAGE

    def _report(self, level, message):
        self.log.append(message)


def filled(data=4, parity=2, consistency="journal", seed=0, files=True, **shape):
    """Running, and full of its `data`."""
    bench = Bench(small_geometry(data, parity, **shape), consistency, seed, files=files).start()
    bench.data = bench.fill()
    return bench


def _hung():
    raise AssertionError("an hour has passed: something hangs")


def payload(data):
    buffer = POOL.take(len(data))
    buffer[:] = data
    return buffer
