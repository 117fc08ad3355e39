"""Hedged writes, through the real daemon."""

import errno
import os
from random import Random

import pytest

from tests.system.tools import KIB, MIB, assert_holds, assert_holds_without, eventually, fill, states
from toleraid.drives.gauge import Gauge


def scribble(array, data, count):
    rng = Random(count)
    with array.client() as client:
        for _ in range(count):
            offset, new = (
                rng.randrange(len(data) - 8 * KIB),
                rng.randbytes(rng.choice([100, 4 * KIB, 8 * KIB])),
            )
            client.write(offset, new)
            data[offset : offset + len(new)] = new


@pytest.mark.parametrize("parity", [1, 2])
@pytest.mark.parametrize("ending", ["recovers", "is killed"])
def test_writes_pass_a_hung_member_with_every_parity_kept(make_array, parity, ending):
    array = make_array("--parity", parity, "--assume-clean", size="64m")
    with array.serving("--emulate"):
        data = bytearray(fill(array, 2 * MIB))
        array.emulate(array.members[0], hung=True)
        scribble(array, data, 30)
        data[:MIB] = fill(array, 384 * KIB, seed=1) + data[384 * KIB : MIB]
        assert_holds(array, data)
        status = array.status()
        assert set(states(array).values()) == {"active"} and status["redundancy"] == parity
        assert status["counters"]["staged_writes"] >= 30 and status["counters"]["write_hedges"]
        assert min(status["stage"][key] for key in ("writes", "used_bytes", "oldest_seconds")) > 0
        assert "pending" in array.run("status").stdout
        if ending == "recovers":
            array.emulate(array.members[0], hung=False)
            eventually(lambda: not array.status()["stage"]["used_bytes"])
        else:
            array.kill()
    assert array.json("status")["stage"] is None
    assert_holds_without(array, data, *array.members[1 : 1 + parity])
    with array.serving():
        assert array.json("scrub", "--wait")["mismatches"] == 0
        assert_holds(array, data)


def test_the_stage_closes_before_a_file_system_is_full_so_that_clients_get_the_error(mount, make_array):
    small = mount("-t", "tmpfs", "-o", "size=48m", "tmpfs")
    array = make_array("--assume-clean", members=[small / f"disk{slot}" for slot in range(4)])
    with array.serving(), array.client() as client:
        client.write(0, b"staged")
        assert array.json("wait")["counters"]["staged_writes"] == 1
        with pytest.raises(OSError, match="No space"):
            (small / "ballast").write_bytes(bytes(48 * MIB))
        with pytest.raises(OSError) as failure:
            client.write(MIB, b"refused")
        stage = array.status()["stage"]
        assert (failure.value.errno, stage["enabled"], stage["kept_bytes"]) == (errno.ENOSPC, False, 0)
        (small / "ballast").unlink()


def test_only_a_file_with_holes_can_be_short_of_room(mount):
    with (mount("-t", "tmpfs", "-o", "size=4m", "tmpfs") / "member").open("wb") as file:
        file.truncate(3 * MIB)
        gauge = Gauge(file.fileno())
        assert gauge.has_room(4 * MIB) and not gauge.has_room(5 * MIB)
        os.posix_fallocate(file.fileno(), 0, 3 * MIB)
        assert gauge.has_room(5 * MIB)


def test_an_array_without_a_journal_has_no_stage(make_array):
    array = make_array("--consistency", "bitmap")
    with array.serving():
        fill(array, 4 * KIB)
        assert (array.status()["stage"], array.status()["counters"]["staged_writes"]) == (None, 0)
