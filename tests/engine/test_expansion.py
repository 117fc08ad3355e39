"""eRAID: codewords that span several sectors of every member."""

from itertools import combinations

import pytest
import reedsolo

from tests.engine.test_requests import scribble
from tests.simulator.bench import KIB, Bench, small_geometry
from tests.simulator.drive import PAGE
from toleraid.ondisk import Layout


def expanded(data, parity, expansion, chunk=64 * KIB, consistency="journal"):
    geometry = small_geometry(data, parity, chunk, Layout.DEDICATED, 2 * chunk, chunk, 512 * KIB, expansion)
    bench = Bench(geometry, consistency).start()
    bench.data = bench.fill()
    return bench


def spoil(bench, *sectors):
    for drive, sector in sectors:
        bench.drives[drive].bad.add(bench.geometry.data_offset_bytes + sector * PAGE)


@pytest.mark.parametrize(
    ("data", "parity", "expansion", "sizes"),
    [(5, 1, 2, [2] * 8), (3, 2, 3, [3, 3, 3, 3, 4]), (2, 3, 4, [4] * 4), (28, 4, 4, [4])],
)
def test_each_group_on_disk_is_a_reedsolo_codeword(data, parity, expansion, sizes):
    bench = expanded(data, parity, expansion)
    bench.write(3 * PAGE + 9, b"a small write updates the whole group")
    offset = bench.geometry.data_offset_bytes
    for size in sizes:
        for byte in 0, 9, PAGE - 1:
            word = bytes(d.pages[offset + i * PAGE][byte] for d in bench.drives for i in range(size))
            assert reedsolo.RSCodec(parity * size).encode(word[: data * size]) == word
        offset += size * PAGE


def test_two_bad_sectors_in_one_row_are_lost_to_raid5_and_not_with_expansion():
    plain, wide = expanded(5, 1, 1), expanded(5, 1, 2)
    for bench in plain, wide:
        spoil(bench, (1, 4), (3, 4))
    with pytest.raises(OSError):
        plain.read()
    assert wide.read() == wide.data
    wide.pause(1)
    assert not any(drive.bad for drive in wide.drives)
    assert wide.commands.status().state == "clean"


@pytest.mark.parametrize("expansion", [2, 3])
def test_any_e_times_m_sectors_of_a_group_may_be_lost_and_no_more(expansion):
    bench = expanded(2, 1, expansion)
    group = [(drive, sector) for drive in range(3) for sector in range(expansion)]
    for lost in combinations(group, expansion):
        spoil(bench, *lost)
        assert bench.read() == bench.data, lost
        bench.scrub()
        bench.pause(0.5)  # For the repairs.
    spoil(bench, *group[: expansion + 1])
    with pytest.raises(OSError):
        bench.read(0, PAGE)
    assert bench.read(expansion * PAGE, 16 * KIB) == bench.data[expansion * PAGE :][: 16 * KIB]


def test_writes_and_rebuilds_count_erasures_by_the_sector():
    bench = expanded(4, 2, 2)
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    spoil(bench, (1, 0), (2, 0), (1, 2), (4, 2))
    bench.write(100, b"over a missing member and two bad sectors")
    bench.data[100:141] = b"over a missing member and two bad sectors"
    bench.do(bench.commands.add(bench.port(bench.new_drive())))
    assert not any(member.stale_bytes for member in bench.wait().members)
    assert bench.read() == bench.data


def test_a_lost_group_comes_back_as_its_blocks_are_rewritten():
    bench = expanded(3, 1, 2)
    spoil(bench, (0, 0), (0, 1), (1, 1))
    for offset in 0, PAGE, 64 * KIB + PAGE:
        bench.write(offset, new := bench.rng.randbytes(PAGE))
        bench.data[offset : offset + PAGE] = new
        assert bench.read(offset, PAGE) == new
    assert not any(member.stale_bytes for member in bench.wait().members)
    bench.stop()
    assert bench.start(without=[0]).read() == bench.data


@pytest.mark.parametrize("chunk", [16 * KIB, 32 * KIB, 256 * KIB])
def test_expansion_3_fits_every_chunk(chunk, consistency):
    bench = expanded(3, 2, 3, chunk, consistency)
    scribble(bench, bench.data, 30)
    bench.crash(power_too=False)
    bench.start().wait()
    bench.stop()
    scribble(bench.start(without=(0, 2)), bench.data, 30)
    assert bench.read() == bench.data


@pytest.mark.parametrize("expansion", [2, 3, 4])
def test_scrub_finds_the_wrong_member(expansion):
    bench = expanded(4, 2, expansion)
    bench.drives[2].write(bench.geometry.data_offset_bytes + PAGE, bench.rng.randbytes(20 * PAGE))
    found = bench.scrub(repair=True)
    assert found.mismatches == found.repaired == found.wrong_members["drive2"] > 0
    assert bench.read() == bench.data
    assert bench.scrub().mismatches == 0
