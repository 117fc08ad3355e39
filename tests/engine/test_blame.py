"""A drive is blamed only for what is its own, in virtual time."""

from dataclasses import replace
from random import Random

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from toleraid.drives import ROTATIONAL, Behaviour, EmulatedDevice
from toleraid.ondisk import SECTOR_BYTES

SSD = Behaviour(latency_seconds=0.001, width=2)
DISK = Behaviour(rpm=7200)
STRIPE = 96 * KIB


class Labelled(EmulatedDevice):
    family = ""


class Shelf(Bench):
    """6+2 and a spare. Each of `drives` is a family and a behaviour from the first I/O, by slot."""

    def __init__(self, drives=None, usual=("SSD", SSD), seed=0, **settings):
        super().__init__(small_geometry(6, 2, rows=1024 * KIB, journal=1024 * KIB), seed=seed)
        self.designs, self.emulated = dict.fromkeys(range(9), usual) | (drives or {}), {}
        self.called_slow = set()
        self.start(spare_delay_seconds=4, **settings)
        self.do(self.commands.add(self.port(self.new_drive(used=False))))

    def port(self, drive):
        drive.latency, index = 0, self.drives.index(drive)
        family, behaviour = self.designs[index]
        port = super().port(drive)
        port.depth = 32
        self.emulated[index] = device = Labelled(self.loop, port, behaviour, Random(self.rng.random()))
        device.family = family
        return device

    def change(self, *slots, **changes):
        """From its design."""
        for slot in slots:
            self.emulated[slot].behave(replace(self.designs[slot][1], **changes))

    def run(self, seconds, readers=0, writers=0, size=STRIPE, pause=0.0, until=lambda: False):
        """Clients that each wait for their last request. `status` is asked ten times a second."""
        loop, end, busy = self.loop, self.loop.now + seconds, [readers + writers]
        self.reads, self.writes = [], []

        def issue(writes):
            began, length = loop.now, size if writes else SECTOR_BYTES
            offset = self.rng.randrange(self.geometry.size_bytes // length) * length

            def done(error, _views=()):
                assert not error
                (self.writes if writes else self.reads).append(loop.now - began)
                if loop.now < end and not until():
                    loop.call_later(pause, lambda: issue(writes))
                else:
                    busy[0] -= 1

            if writes:
                self.volume.write(offset, payload(bytes(length)), False, done)
            else:
                self.volume.read(offset, length, done)

        for writes in [False] * readers + [True] * writers:
            issue(writes)
        while busy[0]:
            self.pause(0.1)
            self.called_slow |= self.slow()
        return self

    def slow(self):
        return {member.slot for member in self.commands.status().members if member.slow}

    def set_aside(self):
        return sorted(int(line.split("slot ")[1][0]) for line in self.log if "is too slow" in line)

    def has_spare(self):
        return self.member(8).state == "spare"

    def sleep_until(self, delays):
        """Each slot answers nothing for that long."""
        for slot, seconds in enumerate(delays):
            if seconds:
                self.change(slot, hung=True)
                self.loop.call_later(seconds, lambda slot=slot: self.change(slot))


@pytest.mark.parametrize(
    ("slots", "writers", "size"), [((0, 3), 8, STRIPE), ((0, 3, 6), 8, STRIPE), ((0, 3, 6), 16, SECTOR_BYTES)]
)
def test_neither_parity_nor_spare_is_spent_on_one_of_several_equally_slow_drives(slots, writers, size):
    shelf = Shelf()
    shelf.change(*slots, slowdown=40)
    shelf.run(8, writers=writers, size=size)
    assert shelf.set_aside() == [] and shelf.has_spare()


@pytest.mark.parametrize("fault", [{"hung": True}, {"slowdown": 600}])
def test_a_drive_that_is_far_worse_than_other_slow_ones_is_still_set_aside(fault):
    shelf = Shelf()
    shelf.change(0, 3, slowdown=30)
    shelf.run(1, writers=8).change(6, **fault)
    shelf.run(6, writers=8, until=shelf.set_aside)
    assert shelf.set_aside() == [6] and max(shelf.writes) < 2.5


def test_a_lagging_member_returns_when_leaving_it_out_no_longer_gains_anything():
    shelf = Shelf()
    shelf.change(0, slowdown=40)
    assert shelf.run(1, writers=8).member(0).state == "lagging"
    shelf.change(3, 6, slowdown=40)
    shelf.run(8, writers=1)
    assert shelf.member(0).state != "lagging" and shelf.set_aside() == [0] and shelf.has_spare()


@pytest.mark.parametrize(("readers", "writers"), [(12, 0), (0, 2), (4, 2)])
@pytest.mark.parametrize(
    "delays",
    [(8, 9, 7, 8.5, 15, 7.5, 9.5, 8), (1, 3, 5, 7, 9, 11, 13, 15), (1, 1, 1, 1, 1, 1, 1, 14)],
    ids=["together", "staggered", "one is last"],
)
def test_disks_that_leave_standby_together_are_not_slow(readers, writers, delays):
    shelf = Shelf(usual=(ROTATIONAL, DISK)).run(1, readers=2)
    for _ in range(3):
        shelf.pause(30)
        shelf.sleep_until(delays)
        shelf.run(16, readers, writers, pause=0.5)
    assert shelf.called_slow == set() and shelf.set_aside() == []


def test_a_disk_may_leave_standby_alone():
    shelf = Shelf(usual=(ROTATIONAL, DISK)).run(1, readers=2)
    shelf.pause(600)
    shelf.sleep_until([12])
    shelf.run(14, readers=2, writers=2, pause=0.2)
    assert shelf.called_slow == set() and shelf.set_aside() == []


def test_a_disk_that_does_not_start_with_the_others_is_slow():
    shelf = Shelf(usual=(ROTATIONAL, DISK), max_lagging=0).run(1, readers=2)
    shelf.pause(600)
    shelf.sleep_until([3] * 7 + [28])
    assert shelf.run(18, readers=2, pause=0.1).called_slow == set()
    assert shelf.run(3, readers=2, pause=0.1).called_slow == {7}


def test_busy_disks_are_not_slow_for_the_queues_that_they_are_given():
    shelf = Shelf(usual=(ROTATIONAL, DISK))
    assert shelf.run(20, readers=4, writers=4, size=SECTOR_BYTES, pause=0.02).called_slow == set()


BY_DESIGN = {
    "a disk": {3: (ROTATIONAL, DISK)},
    "three disks": dict.fromkeys((0, 3, 6), (ROTATIONAL, DISK)),
    "five disks": dict.fromkeys(range(5), (ROTATIONAL, DISK)),
    "a slower model": {3: ("old SSD", replace(SSD, latency_seconds=0.012))},
}


@pytest.mark.parametrize("drives", BY_DESIGN)
def test_a_member_that_is_slow_by_design_is_not_blamed(drives):
    shelf = Shelf(BY_DESIGN[drives])
    shelf.run(1, readers=2, pause=0.005).run(2, writers=8).run(1, readers=2, writers=4, pause=0.01)
    assert shelf.called_slow == set() and shelf.set_aside() == [] and shelf.has_spare()


def test_reads_still_go_around_a_member_that_is_slow_by_design():
    shelf = Shelf(BY_DESIGN["a disk"]).run(1, readers=1).run(1, readers=1)
    assert sorted(shelf.reads)[len(shelf.reads) * 99 // 100] < 0.002 and shelf.called_slow == set()


@pytest.mark.parametrize(
    ("drives", "slot"), [*((drives, 3) for drives in BY_DESIGN), ("a disk", 7), ("five disks", 7)]
)
def test_any_member_of_a_mixed_array_is_blamed_once_it_becomes_slow(drives, slot):
    shelf = Shelf(BY_DESIGN[drives]).run(2, readers=1, pause=0.005)
    shelf.change(slot, slowdown=10)
    assert shelf.run(4, readers=1, pause=0.005).slow() == {slot}
    shelf.change(slot)
    assert shelf.run(2, readers=1, pause=0.005).slow() == set()


@pytest.mark.parametrize("drives", ["a disk", "five disks", "a slower model"])
@pytest.mark.parametrize("fault", [{"hung": True}, {"slowdown": 40}])
def test_writes_go_on_without_a_member_that_becomes_far_slower_than_its_design(drives, fault):
    shelf = Shelf(BY_DESIGN[drives]).run(1, writers=4)
    shelf.change(3, **fault)
    assert shelf.run(5, writers=4, until=shelf.set_aside).set_aside() == [3]


def test_a_disk_that_was_always_slower_than_the_other_disk_is_blamed():
    shelf = Shelf({0: (ROTATIONAL, DISK), 3: (ROTATIONAL, replace(DISK, slowdown=15))})
    assert shelf.run(4, readers=1, pause=0.005).called_slow == {3}


def test_a_drive_that_was_always_slower_than_its_family_is_blamed_and_replaced():
    shelf = Shelf({3: ("SSD", replace(SSD, slowdown=40))})
    assert shelf.run(1, readers=1).called_slow == {3}
    assert shelf.run(3, writers=4, until=shelf.set_aside).set_aside() == [3]
    shelf.pause(6)
    assert not shelf.has_spare()
