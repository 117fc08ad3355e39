"""A story with no limit on its faults. Anything may fail, but no read may be wrong and nothing may hang."""

from contextlib import suppress
from uuid import UUID

from toleraid.engine import ArrayError

from .drive import PAGE
from .story import Crash, Story

_RUNS_PER_CRASH = 3


class Chaos(Story):
    # With m >= k, an old half that is started alone has no way to know better.
    shapes = tuple((data, parity) for data, parity in Story.shapes if data > parity)

    def play(self, crashes):
        self.errors_allowed = True
        for _ in range(crashes * _RUNS_PER_CRASH):
            if self.crashes == crashes:
                break
            with suppress(Crash, ArrayError):
                self._one_run()
            self.crashes += self.completions_left is not None and self.completions_left < 0
            self.completions_left, self.in_flight, self.commands = None, 0, 0
            self.bench.crash(power_too=self.rng.random() < 0.8)
            self.model.crash()

    def _one_run(self):
        rng, bench = self.rng, self.bench
        for drive in bench.drives:
            drive.cache_fails_with_it = self.journaling  # Without a journal that loses unflushed writes.
            if rng.random() < 0.8:
                self._mend(drive)
        self._crash_within(rng.choice([100, 500, 3000]))
        self.read_only = rng.random() < 0.1
        self._start([drive for drive in bench.drives if rng.random() < 0.07], read_only=self.read_only)
        for _ in range(rng.randrange(12)):
            self._verify()
            if not self.read_only:
                self._work(rng.choice([3, 10, 25]))
            if rng.random() < 0.3:
                self._mend(rng.choice(bench.drives))
                bench.pause(rng.choice([0.1, 1.2, 12]))
            if rng.random() < 0.1:
                bench.wait()
        self._finish_commands()
        if bench.do(bench.array.stop()) and not self.read_only and self.journaling:
            self.model.end_flush(self.model.begin_flush())

    def _mend(self, drive):
        drive.dead = drive.pulled = drive.full = False
        drive.unwritable.clear()
        drive.unhang()

    def _verify(self):
        self._keep_reading(0.05)

    def _events(self):
        more = [
            self._go_bad,
            self._go_unwritable,
            self._one_fills_up,
            self._remove,
            self._unplug,
            self._add_back,
        ]
        return [*super()._events(), *more, self._add_back]

    def _impair_one(self):
        self.impaired = self.bench.drives
        return self.rng.choice(self.bench.drives)

    def _check_who_lags(self):
        pass

    def _outage(self):
        for drive in self.bench.drives:
            if self.rng.random() < 0.5:
                drive.dead = True
                self._lose_cache(drive)

    def _lose_cache(self, drive):
        if self.journaling:
            super()._lose_cache(drive)

    def _fill_up(self):
        for drive in self.bench.drives:
            drive.full = self.rng.random() < 0.5

    def _shrink(self):
        if not self.bench.files or self.rng.random() < 0.1:  # Nothing here replaces a file that is cut short.
            super()._shrink()

    def _one_fills_up(self):
        self._impair_one().full = True

    def _go_unwritable(self):
        drive, geometry = self._impair_one(), self.geometry
        if not drive.owes_an_error:
            drive.unwritable.add(self.rng.randrange(geometry.data_offset_bytes, geometry.member_bytes, PAGE))

    def _any_member(self):
        return UUID(self.rng.choice([m.uuid for m in self.bench.commands.status().members if m.uuid]))

    def _remove(self):
        self._command(self.bench.commands.remove(self._any_member()))

    def _unplug(self):
        self.bench.commands.unplugged(self._any_member())

    def _add_back(self):
        """Any drive that the engine has let go of, whatever it holds by now."""
        held = {queue.device.path for queue in self.bench.array.drives}
        free = [drive for drive in self.bench.drives if drive.path not in held and not drive.in_flight]
        if free and not self.commands:
            self._command(self.bench.commands.add(self.bench.port(self.rng.choice(free))))
