"""One seed, one life of an array: clients, faults, operators and crashes, checked against the model.

Faults stay within what the array promises to survive. A drive that has misbehaved in any way counts
as *impaired* until the array has been healed, and at most m are. So every start and every request
must succeed, except during an outage or while the drives are full.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from random import Random

from toleraid.drives import Kind
from toleraid.engine import ArrayError, spawn
from toleraid.ondisk import Layout
from toleraid.policy import Policy, ReadSettings

from .bench import KIB, Bench, payload, small_geometry
from .drive import BAD_SECTORS, FAILURES, PAGE
from .model import SECTOR, ZEROS, Model

TIMEOUT_SECONDS = 1.0


class Crash(BaseException):
    """Unwinds the loop from inside a drive's completion, wherever the engine is."""


class Story:
    shapes = ((2, 1), (1, 2), (2, 2), (3, 1), (3, 2), (4, 2), (6, 2), (2, 3), (4, 3), (1, 4), (3, 4), (5, 4))

    blank_chance = 0.5

    def __init__(self, seed, consistency=None, focus=None):
        """`focus` names an event or episode that is to happen far more often than the others."""
        self.focus = focus
        self.rng = rng = Random(seed)
        data, parity = rng.choice(self.shapes)
        expansion = rng.choice([1, 1, 1, 2, 3, 4])
        chunk = (
            rng.choice([kib for kib in (4, 8, 16) if kib >= 4 * expansion] + [64] * (expansion == 3)) * KIB
        )
        self.geometry = small_geometry(
            data,
            parity,
            chunk=chunk,
            layout=rng.choice([Layout.ROTATING, Layout.ROTATING, Layout.DEDICATED]),
            rows=-(-rng.choice([48, 64, 112]) * KIB // chunk) * chunk,
            unit=max(chunk, rng.choice([16, 32]) * KIB),
            journal=max(rng.choice([64, 96]) * KIB, 8 * chunk * (expansion > 1)),
            expansion=expansion,
            zone=rng.choice([chunk, None]),
        )
        self.journaling = (consistency or rng.choice(["journal"] * 3 + ["bitmap"])) == "journal"
        self.bench = Bench(
            self.geometry,
            "journal" if self.journaling else "bitmap",
            rng.random(),
            blank=rng.random() < self.blank_chance,
            files=rng.random() < 0.5,
        )
        self.bench.on_completion = self._count_down
        self.bench.merging = rng.random() < 0.75
        self.trim_weight = rng.choice([1, 1, 5])
        self.stream = None
        """A sequential client: what it does, and the sectors of its last request."""
        self.model = Model(self.geometry.size_bytes)
        self.impaired = []
        self.retired = []
        self.fragile = False
        """Redundancy is in doubt for a reason that `impaired` does not count."""
        self.errors_allowed = False
        self.doomed = None
        """A drive, and after how many more completions it dies: in the middle of a start."""
        self.completions_left = None
        self.in_flight = self.requests_left = self.commands = 0
        self.crashes = 0

    def play(self, crashes):
        rng = self.rng
        while self.crashes < crashes:
            try:
                self._one_run()
            except Crash:
                self.crashes += 1
                self.completions_left = None
                self.in_flight = self.commands = 0
                self.bench.crash(power_too=rng.random() < 0.8)
                self.model.crash()
                self.fragile |= not self.journaling
                if self.fragile:
                    self._mend_drives()

        self._mend_drives()
        self._start()
        self._heal()
        assert not self.bench.wait().lost_bytes, "blocks that can be read are listed as lost"
        self.bench.stop()
        members = [drive for drive in self.bench.drives if drive not in self.retired]
        self._start(without=rng.sample(members, self.geometry.parity))
        self._verify()

    def _one_run(self):
        rng = self.rng
        if rng.random() < 0.3:
            self._impair_one()
        may_crash = self._may_crash()
        if may_crash and rng.random() < 0.25:
            self._crash_within(rng.choice([40, 150]) * self.geometry.slots // 5)
        for drive in self.impaired:
            if rng.random() < 0.5:
                drive.dead = drive.pulled = False
        if self.impaired and self.journaling and not self.fragile and rng.random() < 0.2:
            self.doomed = rng.choice(self.impaired), rng.randrange(20 * self.geometry.slots)
        if self.journaling and rng.random() < 0.1:
            self._look_without_writing()
        self._start(without=[] if self.fragile else [drive for drive in self.impaired if rng.random() < 0.5])
        if rng.random() < 0.8:
            self._verify()
            self.model.recovered()
        if (self.impaired or self.fragile) and rng.random() < 0.35:
            self._heal()

        while True:
            self._between_work()
            may_crash = self._may_crash()
            if may_crash and self.completions_left is None and rng.random() < 0.7:
                self._crash_within(rng.choice([30, 100, 400]))
            self._work(rng.choice([3, 10, 25]))
            if rng.random() < 0.1 and not self.errors_allowed:
                self._stop()
                return
            if self.errors_allowed or (not may_crash and rng.random() < 0.5):
                self._heal()
            if rng.random() < 0.15:
                self.bench.pause(rng.choice([1.2, 1.5, 6, 12]))

    def _look_without_writing(self):
        """A read-only start must find every write, and leave the drives for the next as they were."""
        bench, members = self.bench, [drive for drive in self.bench.drives if drive not in self.retired]
        writes = [drive.writes for drive in members]
        self._start(without=[] if self.fragile else self.impaired[: self.rng.randrange(4)], read_only=True)
        ticket = self.model.begin_read(range(len(self.model.now)))
        self.model.end_read(ticket, bench.read(), settles=False)
        assert [drive.writes for drive in members] == writes
        bench.crash(power_too=False)

    def _may_crash(self):
        return self.journaling or not self.impaired

    def _stop(self):
        self._finish_commands()
        self.bench.stop()
        self.completions_left = None
        self.model.end_flush(self.model.begin_flush())

    def _between_work(self):
        """No request is in flight."""

    def _start(self, without=(), **settings):
        rng = self.rng
        max_lagging = rng.choice([0, 1, 1, 2])
        for drive in self.bench.drives:
            # Only an impaired drive may be slow enough to lag, or more than m could end up behind.
            drive.latency = rng.choice([0.001] * 6 + [0.0005, 0.002 if max_lagging else 0.008])
            drive.stall_chance = rng.choice([0, 0.02, 0.1])
            drive.can_discard = rng.random() >= 0.15
            drive.tells_when_full = rng.random() < 0.3
            drive.can_unmap = rng.random() < 0.95
            drive.failure, drive.bad_sector = rng.choice(FAILURES), rng.choice(BAD_SECTORS)
        self.bench.start(
            [*without, *self.retired],
            reads=ReadSettings(rng.choice(list(Policy)), extra_reads=rng.randint(1, 4)),
            stage=rng.random() < 0.9,
            max_lagging=max_lagging,
            member_timeout_seconds=TIMEOUT_SECONDS,
            spare_delay_seconds=rng.choice([0.01, 900]),
            **settings,
        )

    def _crash_within(self, completions):
        self.completions_left = self.rng.randrange(completions)

    def _count_down(self):
        if self.doomed:
            drive, completions = self.doomed
            drive.dead |= not completions
            self.doomed = (drive, completions - 1) if completions else None
        if self.completions_left is not None:
            self.completions_left -= 1
            if self.completions_left < 0:
                raise Crash

    # Clients.

    def _work(self, requests):
        rng, loop = self.rng, self.bench.loop
        self.requests_left = requests
        self.stream = None
        if rng.random() < 0.3:
            start = rng.randrange(len(self.model.now) // 8) * 8
            self.stream = rng.choice(["write", "write", "read"]), range(start - self._stream_step(), start)
        event = loop.call_later(rng.random() * 0.02, self._something_happens)
        for _ in range(rng.choice([1, 4, 8])):
            self._next_request()
        loop.run_until(lambda: not (self.in_flight or self.requests_left))
        event.cancel()

    def _next_request(self):
        if not self.requests_left:
            return
        self.requests_left -= 1
        self.in_flight += 1
        rng, volume, model = self.rng, self.bench.volume, self.model
        kind = rng.choices(["write", "read", "flush", "zero", "trim"], [12, 6, 2, 1, self.trim_weight])[0]
        sectors = self._pick_sectors(large=kind in ("zero", "trim") or rng.random() < 0.05)
        if self.stream and rng.random() < 0.85:
            kind, sectors = self.stream = self.stream[0], self._sectors_after(self.stream[1])
        offset, length, fua = sectors.start * SECTOR, len(sectors) * SECTOR, rng.random() < 0.15
        if kind == "flush":
            volume.flush(partial(self._on_flush, model.begin_flush()))
        elif kind == "read" or not model.being_written.isdisjoint(sectors):
            volume.read(offset, length, partial(self._on_read, model.begin_read(sectors)))
        else:
            contents = [rng.randbytes(8) * (SECTOR // 8) if kind == "write" else ZEROS for _ in sectors]
            model.begin_write(sectors, contents)
            done = partial(self._on_write, sectors, contents, kind != "trim", fua)
            if kind == "write":
                volume.write(offset, payload(b"".join(contents)), fua, done)
            elif kind == "zero":
                volume.zero(offset, length, fua, rng.random() < 0.5, done)
            else:
                model.trimmed.update(sectors)
                volume.trim(offset, length, fua, done)

    def _stream_step(self):
        return 8 * self.rng.randint(1, self.rng.choice([1, 3, 3, 1 + self.geometry.stripe_bytes // PAGE]))

    def _sectors_after(self, last):
        total = len(self.model.now)
        start, count = last.stop % total, len(last) if self.rng.random() < 0.9 else self._stream_step()
        return range(start, min(total, start + count))

    def _pick_sectors(self, large):
        rng, total, stripe = self.rng, len(self.model.now), self.geometry.stripe_bytes // SECTOR
        grain = rng.choice([1, 8, 8, 8, stripe])
        count = grain * rng.randint(
            1, max(1, rng.choice([3 * stripe, 8 * stripe] if large else [8, 8, 24, stripe]) // grain)
        )
        start = rng.randrange(rng.choice([total, min(total, 2 * stripe)])) // grain * grain
        return range(start, min(total, start + count))

    def _on_read(self, ticket, error, views):
        self.model.end_read(ticket, b"".join(views), settles=not self.errors_allowed)
        self._on_done(error)

    def _on_write(self, sectors, contents, certain, fua, error):
        self.model.end_write(sectors, contents, certain and not error, durable=fua or self.journaling)
        self._on_done(error)

    def _on_flush(self, covered, error):
        if not error:
            self.model.end_flush(covered)
        self._on_done(error)

    def _on_done(self, error):
        assert self.errors_allowed or not error, f"a request failed with errno {error}"
        self.in_flight -= 1
        self._check_who_lags()
        self.bench.loop.call_soon(self._next_request)

    def _check_who_lags(self):
        lagging = {m.path for m in self.bench.array.run.roster.members if m.lagged}
        assert lagging <= {drive.path for drive in self.impaired}, "a sound drive was made to lag"

    def _verify(self):
        ticket = self.model.begin_read(range(len(self.model.now)))
        self.model.end_read(ticket, self.bench.read(), settles=True)

    def _keep_reading(self, seconds):
        """While requests may fail. No read may be wrong."""
        until = self.bench.loop.now + seconds
        while self.bench.loop.now < until:
            sectors = self._pick_sectors(large=self.rng.random() < 0.2)
            ticket, data = self.model.begin_read(sectors), b""
            with suppress(OSError):
                data = self.bench.read(sectors.start * SECTOR, len(sectors) * SECTOR)
            self.model.end_read(ticket, data, settles=False)
            self.bench.pause(self.rng.choice([0.001, 0.03]))

    # Faults and operators.

    def _something_happens(self):
        self._choose([*self._events(), *[lambda: None] * 5])()

    def _choose(self, events):
        favoured = [event for event in events if event.__name__ == f"_{self.focus}"]
        return self.rng.choice(events + favoured * len(events))

    def _events(self):
        faults = [self._die, self._hang, self._hang, self._limp, self._go_bad, self._shrink, self._blink]
        commands = [
            self._fail,
            self._replace,
            self._add_spare,
            self._bring_back,
            self._bring_back,
            self._scrub,
            self._initialise,
        ]
        return [*faults, *commands, self._outage, self._fill_up, self._switch_the_stage]

    def _members(self):
        paths = {member.path for member in self.bench.commands.status().members}
        return [drive for drive in self.bench.drives if drive.path in paths]

    def _impair_one(self):
        """A drive that may misbehave, or None. Without a journal, not if a crash is on its way."""
        if self.fragile or (not self.journaling and self.completions_left is not None):
            return None
        if len(self.impaired) < self.geometry.parity:
            drive = self.rng.choice([drive for drive in self.bench.drives if drive not in self.retired])
            if drive not in self.impaired:
                self.impaired.append(drive)
        return self.rng.choice(self.impaired)

    def _die(self):
        if drive := self._impair_one():
            drive.dead = True

    def _shrink(self):
        """A block device is pulled. A file is cut short, which waits for the writes in flight."""
        if not (drive := self._impair_one()):
            return
        if drive.file_system is None:
            drive.pulled = True
            self._lose_cache(drive)
        elif all(op.kind is Kind.READ for op in drive.in_flight):
            drive.truncate(
                min(
                    drive.size,
                    self.rng.randrange(self.geometry.data_offset_bytes, self.geometry.member_bytes, PAGE),
                )
            )

    def _blink(self):
        if drive := self._impair_one():
            self._lose_cache(drive)

    def _lose_cache(self, drive):
        # An error that a bad sector explains is no sign of anything else.
        if not drive.bad and not drive.unwritable and not drive.full:
            drive.lose_cache()

    def _hang(self):
        if drive := self._impair_one():
            drive.hung = True
            self.bench.loop.call_later(
                self.rng.choice([0.1, 0.4, 0.7, 1.5, 3]) * TIMEOUT_SECONDS, drive.unhang
            )

    def _limp(self):
        if drive := self._impair_one():
            drive.latency, drive.stall_chance = self.rng.choice([0.02, 0.06]), 0
            self.bench.loop.call_later(self.rng.choice([0.5, 3]), partial(setattr, drive, "latency", 0.001))

    def _go_bad(self):
        if (drive := self._impair_one()) and not drive.owes_an_error:
            start = self.rng.choice([0, *[self.geometry.data_offset_bytes] * 4])
            drive.bad.update(self.rng.sample(range(start, self.geometry.member_bytes, PAGE), 4))

    def _fail(self):
        if (drive := self._impair_one()) and self.bench.member(drive):
            self._command(self.bench.commands.fail(self.bench.uuid_of(drive)))

    def _replace(self):
        if len(self.bench.drives) < self.geometry.slots + 4 and not self.fragile:
            old = self.bench.uuid_of(self.rng.choice(self._members()))
            self._command(self.bench.commands.replace(old, self.bench.port(self.bench.new_drive())))

    def _add_spare(self):
        if len(self.bench.drives) < self.geometry.slots + 4 and not self.fragile:
            self._command(self.bench.commands.add(self.bench.port(self.bench.new_drive())))

    def _bring_back(self):
        for drive in self.impaired:
            drive.dead = drive.pulled = drive.full = False
            if self.bench.member(drive) and self.bench.commands.holds(self.bench.uuid_of(drive)):
                self._command(self.bench.commands.readd(self.bench.uuid_of(drive)))

    def _scrub(self):
        self._command(self.bench.commands.start_scrub(repair=True))

    def _initialise(self):
        with suppress(ArrayError):
            self.bench.commands.initialise()

    def _switch_the_stage(self):
        """For a moment, so that staged and direct writes overlap."""
        array = self.bench.array

        def switch():
            array.configure(replace(array.settings, stage=not array.settings.stage))

        switch()
        self.bench.loop.call_later(self.rng.choice([0.005, 0.02, 0.2]), switch)

    def _outage(self):
        if not self.impaired and not self.fragile and not self.commands and self.journaling:
            self.fragile = self.errors_allowed = True
            members = self._members()
            for drive in self.rng.sample(members, self.rng.randint(self.geometry.parity + 1, len(members))):
                drive.dead = True
                self._lose_cache(drive)

    def _fill_up(self):
        if not self.bench.files:  # Each runs out by itself, which no client may notice.
            if (drive := self._impair_one()) and not drive.owes_an_error:
                drive.full = True
        elif not self.impaired and not self.fragile:
            self.fragile = self.errors_allowed = True
            for drive in self.bench.drives:
                drive.full = self.rng.random() < 0.5

    def _command(self, command):
        async def attempt():
            with suppress(ArrayError):
                await command
            self.commands -= 1

        self.commands += 1
        spawn(attempt())

    def _finish_commands(self):
        self.bench.loop.run_until(lambda: not self.commands)

    def _mend_drives(self):
        self.errors_allowed, self.doomed = False, None
        for drive in self.bench.drives:
            drive.dead = drive.pulled = drive.full = False
            drive.latency = min(drive.latency, 0.002)
            drive.unhang()

    def _mend_damage(self):
        """Every member is back, and no scrub is running."""

    def _end_outage(self):
        dead = [drive for drive in self.bench.drives if drive.dead]
        for drive in self.rng.sample(dead, len(dead)):
            self._keep_reading(self.rng.choice([0, 0.05, 0.6]))
            drive.dead = False
        self._keep_reading(0.7 * bool(dead))

    def _stretch_files(self):
        """A file that was cut short is stretched, and added again: afresh, unless the array saw it."""
        bench, size = self.bench, self.bench.drive_bytes
        for drive in [drive for drive in self._members() if drive.size < size]:
            self._write_a_stripe()
            bench.pause(2 * TIMEOUT_SECONDS)
            if not (member := bench.member(drive)):
                continue
            drive.size, uuid = size, bench.uuid_of(drive)
            drive.bad.clear()
            with suppress(ArrayError):  # A spare may take its place meanwhile.
                if member.slot is None:
                    bench.do(bench.commands.remove(uuid))
                elif member.reason == "has shrunk":
                    bench.do(bench.commands.add(bench.port(drive)))
                else:
                    drive.wipe()
                    bench.do(bench.commands.replace(uuid, bench.port(drive)))

    def _write_a_stripe(self):
        self._write(range(self.geometry.stripe_bytes // SECTOR))

    def _write(self, sectors):
        contents, certain = [self.rng.randbytes(8) * (SECTOR // 8) for _ in sectors], False
        self.model.begin_write(sectors, contents)
        try:
            self.bench.write(sectors.start * SECTOR, b"".join(contents), fua=True)
            certain = True
        finally:
            self.model.end_write(sectors, contents, certain, durable=True)

    def _heal(self):
        """Mends the drives and does what the runbook says. The array must then be whole."""
        bench = self.bench
        if self.errors_allowed:
            self._end_outage()
        self._mend_drives()
        self._finish_commands()
        bench.pause(2 * TIMEOUT_SECONDS)
        bench.wait()
        self._stretch_files()
        for drive in self._members():
            drive.bad = {at for at in drive.bad if at >= self.geometry.data_offset_bytes}
            if (member := bench.member(drive)) and member.state in ("failed", "missing", "lagging"):
                uuid, drive.owes_an_error = bench.uuid_of(drive), False
                with suppress(ArrayError):  # A spare may take its place meanwhile.
                    if bench.commands.holds(uuid):
                        bench.do(bench.commands.readd(uuid))
                    else:
                        bench.do(bench.commands.add(bench.port(drive)))
                        if not bench.commands.holds(uuid):  # A copy from before it joined is only a spare.
                            bench.do(bench.commands.fail(uuid))
        bench.wait()
        with suppress(ArrayError):
            bench.do(bench.commands.scrub_result())
        self._mend_damage()
        scrubbed, status = bench.scrub(), bench.wait()
        if scrubbed.unchecked_bytes and not scrubbed.mismatches:
            scrubbed = bench.scrub()  # Bad sectors used up the redundancy, and have been rewritten.
        assert status.state == "clean" and not any(m.stale_bytes for m in status.members), status
        assert not (scrubbed.mismatches or scrubbed.unreadable or scrubbed.unchecked_bytes), scrubbed
        self._verify()
        for drive in bench.drives:
            drive.bad.clear()
        self.retired = [drive for drive in bench.drives if not bench.member(drive)]
        self.impaired, self.fragile = [], False
