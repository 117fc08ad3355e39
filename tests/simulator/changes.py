"""Stories of arrays that grow, and of arrays that came from md."""

from unittest.mock import patch

from toleraid.ondisk import geometry as geometry_module

from .bench import KIB
from .chaos import Chaos
from .drive import PAGE
from .story import Story

_MOST_GROWTHS = 6


class Growing(Story):
    growths = 0

    def play(self, crashes):
        # So few that zones have to be joined, as on drives of some terabytes.
        most_zones = self.geometry.zones + self.rng.choice([0, 2, 100])
        with patch.object(geometry_module, "_MAX_ZONES", most_zones):
            super().play(crashes)

    def _events(self):
        return [*super()._events(), *[self._grow] * 3]

    def _grow(self):
        if self.geometry.member_bytes + 256 * KIB >= self.bench.drive_bytes and self.growths < _MOST_GROWTHS:
            self.growths += 1
            self.bench.enlarge_drives(self.geometry.chunk_bytes * self.rng.randint(1, 3))
        if self.completions_left is not None:
            self._crash_within(60 * self.geometry.slots)
        self._command(self.bench.commands.grow())

    def _work(self, requests):
        run = self.bench.array.run
        if run.running and run.geometry.size_bytes > self.geometry.size_bytes:
            self.geometry = self.bench.geometry = run.geometry
            self.model.grow(run.geometry.size_bytes)
        super()._work(requests)


class GrowingInChaos(Growing, Chaos):
    shapes = Chaos.shapes


class Adopted(Story):
    """While some parity is wrong, drives only limp: to lose one would cost data under md too."""

    blank_chance = 0

    def __init__(self, seed, consistency=None, focus=None):
        super().__init__(seed, consistency, focus)
        self.has_wrong_parity = self.rng.random() < 0.7
        rows = range(0, self.geometry.data_bytes, PAGE)
        self.bench.pass_for_adopted(self.rng.sample(rows, len(rows) // 2 * self.has_wrong_parity))
        self.check_rate = self.rng.choice([500, 5_000, 50_000])

    def _start(self, without=(), **settings):
        super()._start(without, background_bytes_per_second=self.check_rate, **settings)
        if self.bench.array.run.records.unchecked.pending:
            return
        self.check_rate = 0
        self.has_wrong_parity &= bool(settings.get("read_only"))

    def _heal(self):
        if self.rng.random() < 0.2 or not self.has_wrong_parity or self.crashes >= self.last_crash:
            super()._heal()

    def play(self, crashes):
        self.last_crash = crashes
        super().play(crashes)

    def _impair_one(self):
        return None if self.has_wrong_parity else super()._impair_one()

    def _events(self):
        if not self.has_wrong_parity:
            return super()._events()
        return [self._hesitate, self._hesitate, self._replace, self._scrub, self._switch_the_stage]

    def _hesitate(self):
        drive = self.rng.choice(self.bench.drives)
        drive.hung = True
        self.bench.loop.call_later(self.rng.choice([0.02, 0.1]), drive.unhang)
