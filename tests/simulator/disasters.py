"""A story with episodes that take several steps: copies of members, silent damage, and halves.

Each begins with a whole array, and stays within what the docs promise.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from toleraid.drives import Kind
from toleraid.engine import ArrayError

from .bench import KIB
from .drive import PAGE
from .model import SECTOR, ZEROS
from .story import Crash, Story


class Disasters(Story):
    copy = None
    """A drive, and what it held at some moment of this run."""
    damaged = False
    """A scrub has found damage. Correcting it takes two parities, so nothing else may go wrong."""

    def _start(self, without=(), **settings):
        self.copy = None
        super()._start(without, **settings)

    def _events(self):
        return [self._replace, self._scrub] if self.damaged else [*super()._events(), self._take_a_copy]

    def _impair_one(self):
        return None if self.damaged else super()._impair_one()

    def _may_crash(self):
        """Without a journal, a torn row that is also damaged has two things wrong."""
        return super()._may_crash() and (self.journaling or not self.damaged)

    def _between_work(self):
        if self.copy and self.copy[0] in self.impaired and not self.errors_allowed:
            self._swap_in_the_copy()
        elif self.damaged and self.rng.random() < 0.3:
            self._heal()
        elif not (self.impaired or self.fragile or self.damaged) and self.rng.random() < 0.15:
            self.completions_left = None
            self._heal()
            self._choose(self._episodes())()

    def _episodes(self):
        geometry, episodes = (
            self.geometry,
            [self._lose_the_last_write, self._trim_and_refill, self._overwrite_starts],
        )
        has_drives = len(self.bench.drives) < geometry.slots + 6
        if self.journaling:
            episodes += [self._enclosure_loses_power, self._fill_the_stage]
            episodes += [self._lose_the_holders, self._cut_a_copy_short, self._forget_a_first_write]
        if geometry.parity >= 2:
            episodes += [self._scrub_finds_damage]
            episodes += [self._rebuild_meets_damage, self._repair_misses_a_replacement] * has_drives
            episodes += [self._bad_sector_in_a_resync] * (not self.journaling)
        if geometry.parity >= geometry.data and self.journaling:
            episodes += [self._halves_take_turns, *[self._split] * has_drives]
        return episodes

    def _overwrite_starts(self):
        """A stray dd on all but one at most. The forced start that mends them may itself be cut short."""
        bench, rng, members = self.bench, self.rng, self._active()
        self._stop()
        for drive in rng.sample(members, rng.randrange(1, len(members))):
            drive.write(0, bytes(rng.randrange(128 * KIB, self.geometry.fence_offset + 1, PAGE)))
        self._crash_within(rng.choice([100, 400]))
        try:
            self._start(force=True)
        except Crash:
            self.completions_left = None
            bench.crash()
            self._start(force=True)
        self.completions_left = None
        self._verify()
        self._heal()

    def _enclosure_loses_power(self):
        """One write halts the array, so that most members have failed no client by the time they return."""
        bench, members = self.bench, self._members()

        def cut_while_logging():
            if any(op.kind is Kind.DURABLE_WRITE for drive in members for op in drive.in_flight):
                for drive in members:
                    drive.dead = True
                    self._lose_cache(drive)
            else:
                bench.loop.call_later(0.0001, cut_while_logging)

        self._write(range(len(self.model.now)))
        self.errors_allowed = True
        cut_while_logging()
        with suppress(OSError):
            self._write(range(8))
        bench.pause(1.2)
        for drive in self.rng.sample(members, self.rng.randrange(len(members))):
            drive.dead = False
        bench.pause(self.rng.choice([0, 0.6]))
        self._keep_reading(0.5)
        self._heal()

    # Blank space.

    def _trim(self, sectors):
        self.model.begin_write(sectors, zeros := [ZEROS] * len(sectors))
        self.model.trimmed.update(sectors)
        self.bench.call(self.bench.volume.trim, sectors.start * SECTOR, len(sectors) * SECTOR, False)
        self.model.end_write(sectors, zeros, certain=False, durable=True)

    def _trim_and_refill(self):
        """In pieces, over drives that keep the old bytes. The power fails at any point of that."""
        rng, total = self.rng, len(self.model.now)
        self._write(range(total))
        self._crash_within(rng.choice([100, 500]) * self.geometry.slots // 5)
        for start, end in pairwise(sorted({0, total, *rng.sample(range(total), 3)})):
            self._trim(range(start, end))
        for start in range(0, total, step := self._stream_step()):
            self._write(range(start, min(total, start + step)))

    def _forget_a_first_write(self):
        """A copy of a member lacks just the last commit, as the member itself might after a crash."""
        self._write(range(len(self.model.now)))
        self._trim(range(len(self.model.now)))
        self.impaired.append(drive := self.rng.choice(self._active()))
        pages = dict(drive.pages)
        self._write_a_stripe()
        drive.lose_host()
        drive.pages, drive.undo = pages, {}
        raise Crash

    # The stage.

    def _lose_the_holders(self):
        """The power fails as a write is acknowledged, and m of the members that have it do not return."""
        sector = self.rng.randrange(len(self.model.now))
        self._write(range(sector, sector + 1))
        self._restart_without_holders_of(sector)

    def _cut_a_copy_short(self):
        """Whatever the next start makes of it must outlast another cut, and the loss of its holders."""
        sector = self.rng.randrange(len(self.model.now))
        self._crash_within(self.geometry.parity + 1)
        with suppress(Crash):
            self._write(range(sector, sector + 1))
        self.completions_left = None
        self.bench.crash()
        self.model.crash()
        self._start()
        ticket = self.model.begin_read([sector])
        self.model.end_read(ticket, self.bench.read(sector * SECTOR, SECTOR), settles=True)
        self.model.recovered()
        self._restart_without_holders_of(sector)

    def _restart_without_holders_of(self, sector):
        geometry, (content,) = self.geometry, self.model.now[sector]
        rings = {drive: drive.read(geometry.stage_offset, geometry.stage_bytes) for drive in self._active()}
        self.impaired = sorted(rings, key=lambda drive: content not in rings[drive])[: geometry.parity]
        self.bench.crash()
        self.model.crash()
        self._start(without=self.impaired)
        self._verify()

    def _fill_the_stage(self):
        """Behind a member that hangs, until it lags or fails. The power may fail at any point of that."""
        self.impaired.append(drive := self.rng.choice(self._active()))
        drive.hung = True
        self.bench.loop.call_later(self.rng.choice([0.05, 0.5, 1.5]), drive.unhang)
        self._crash_within(600)
        self._work(60)

    # Members that are older than they look.

    def _take_a_copy(self):
        if (drive := self._impair_one()) and drive.size == self.bench.drive_bytes:
            self.copy = drive, dict(drive.pages)

    def _lose_the_last_write(self):
        """To a copy that is as young as one can be."""
        self._write_a_stripe()
        self.impaired.append(drive := self.rng.choice(self._active()))
        self.copy = drive, dict(drive.pages)
        self._write_a_stripe()
        self._swap_in_the_copy()

    def _swap_in_the_copy(self):
        """The very last write before a crash leaves no proof, so a checkpoint or another write follows it."""
        (drive, pages), bench = self.copy, self.bench
        ending = self.rng.choice(["stop", "checkpoint", "write"]) if self.journaling else "stop"
        self.completions_left = None
        self._finish_commands()
        if ending == "stop":
            self._stop()
        elif ending == "checkpoint":
            bench.pause(1.3)
            for _ in range(320):  # A trickle of writes may have used up its checkpoints.
                if bench.array.run.records.journal.used_bytes:
                    bench.pause(0.1)
        else:
            self._write_a_stripe()
            self._write_a_stripe()
        drive.lose_host()
        drive.pages, drive.undo, drive.bad, drive.size = pages, {}, set(), bench.drive_bytes
        if ending != "stop":
            raise Crash
        self._start()
        self._verify()

    # Mending.

    def _damage(self, drive):
        """With the array stopped, so that no replay or cache undoes it."""
        self._write_a_stripe()  # Only a run that writes clears the bitmap as it stops.
        self._stop()
        rows = range(self.geometry.data_offset_bytes, self.geometry.member_bytes, PAGE)
        for at in rows[0], *self.rng.sample(rows, self.rng.choice([1, 4, len(rows)])):
            drive.write(at, self.rng.randbytes(PAGE))
        self._start()

    def _scrub_finds_damage(self):
        self._damage(drive := self.rng.choice(self._active()))
        found = self.bench.scrub()
        assert found.wrong_members == {drive.path: found.mismatches}, found
        self.damaged = True

    def _mend_damage(self):
        if self.damaged:
            found = self.bench.scrub(repair=True)
            assert found.repaired == found.mismatches, found
            self.damaged = False

    def _rebuild_meets_damage(self):
        """Nobody knows of it. Then the operator learns which drive lies, and has it rebuilt too."""
        liar, dead = self.rng.sample(self._active(), 2)
        self._remove_spares()
        self._damage(liar)
        for drive in dead, liar:
            self._fail_now(drive)
            self._replace_now(drive)
            self.bench.wait()
        self._stop()
        self._start(force=True)  # With two parities, only the operator knows that the liar has gone.
        self._heal()

    def _repair_misses_a_replacement(self):
        """It copies the damage while no parity can tell, and is away during the repair."""
        bench, (liar, *others) = self.bench, self.rng.sample(self._active(), self.geometry.parity + 1)
        self._remove_spares()
        self._damage(liar)
        for drive in others:
            self._fail_now(drive)
        settings = bench.array.settings
        bench.array.configure(replace(settings, background_bytes_per_second=self.geometry.region_bytes // 8))
        new = self._replace_now(liar)
        bench.pause(15.5)  # One region, and a record of that.
        if bench.member(liar):
            bench.commands.unplugged(bench.uuid_of(new))
        bench.array.configure(settings)
        for drive in others:
            bench.do(bench.commands.readd(bench.uuid_of(drive)))
        bench.wait()
        assert bench.scrub(repair=True).repaired
        self._heal()

    def _bad_sector_in_a_resync(self):
        drive = self.rng.choice(self._active())
        self._write_a_stripe()
        self.bench.crash()
        self.model.crash()
        drive.bad.add(self.geometry.data_offset_bytes)
        self._start()
        self._verify()
        self._heal()

    # Halves, where m >= k.

    def _leave_behind(self):
        """Returns m members that have missed a write, and the others."""
        self._remove_spares()
        active = self._active()
        self.rng.shuffle(active)
        stale, fresh = active[: self.geometry.parity], active[self.geometry.parity :]
        self._write_a_stripe()
        for drive in stale:  # All in one commit, so that none knows of it.
            self._command(self.bench.commands.fail(self.bench.uuid_of(drive)))
        self._write_a_stripe()
        return stale, fresh

    def _halves_take_turns(self):
        _, fresh = self._leave_behind()
        self.errors_allowed = True
        for drive in fresh:
            drive.dead = True
        self._keep_reading(1.5)
        if self.rng.random() < 0.5:
            self.bench.crash(power_too=False)
            self._must_refuse("older than", remembering=True)
            self._mend_drives()
            self._start(remembering=True)
        self._heal()

    def _split(self):
        bench, (stale, fresh) = self.bench, self._leave_behind()
        self._stop()
        self._start(without=fresh)
        bench.write(0, self.rng.randbytes(PAGE))
        bench.stop()
        self._must_refuse("written separately")
        for drive in stale:
            drive.wipe()
        self._start()
        for drive in stale:
            bench.do(bench.commands.replace(bench.uuid_of(drive), bench.port(drive)))
        self._heal()

    def _must_refuse(self, phrase, **options):
        try:
            self._start(**options)
        except ArrayError as refusal:
            assert phrase in str(refusal), refusal
            self.bench.crash(power_too=False)
        else:
            raise AssertionError("the array went back in time")

    # The operator, with nothing else going on.

    def _active(self):
        return [drive for drive in self._members() if self.bench.member(drive).state == "active"]

    def _remove_spares(self):
        for drive in [drive for drive in self._members() if self.bench.member(drive).slot is None]:
            self.bench.do(self.bench.commands.remove(self.bench.uuid_of(drive)))
            self.retired.append(drive)

    def _fail_now(self, drive):
        self.bench.do(self.bench.commands.fail(self.bench.uuid_of(drive)))

    def _replace_now(self, old):
        new = self.bench.new_drive()
        self.bench.do(self.bench.commands.replace(self.bench.uuid_of(old), self.bench.port(new)))
        return new
