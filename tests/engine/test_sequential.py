"""Sequential clients: writes become full stripes, and degraded reads share their shards."""

import errno
import gc
from dataclasses import replace
from functools import partial

import pytest

from tests.simulator.bench import KIB, POOL, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.engine.requests.streams import LINGER_SECONDS, LONGEST_WAIT_SECONDS

STRIPE = 64 * KIB


def stream(bench, request, step, depth, end, gap=0.0):
    """Keeps `depth` requests in flight, which arrive `gap` apart. Gives each one's outcome and latency."""
    offsets, results, loop = iter(range(0, end, step)), {}, bench.loop
    link_free_at = loop.now

    def send():
        nonlocal link_free_at
        link_free_at = max(link_free_at, loop.now) + gap
        loop.call_later(link_free_at - loop.now, arrive)

    def arrive():
        if (offset := next(offsets, None)) is not None:
            request(offset, min(step, end - offset), partial(answered, offset, loop.now))

    def answered(offset, began, error, views=()):
        results[offset] = error, b"".join(views), loop.now - began
        send()

    for _ in range(depth):
        send()
    loop.run_until(lambda: len(results) == -(-end // step))
    return [results[offset] for offset in sorted(results)]


def writer(bench, data):
    return lambda offset, length, done: bench.volume.write(
        offset, payload(data[offset:][:length]), False, done
    )


def bytes_read(bench):
    return sum(drive.bytes_read for drive in bench.drives)


@pytest.fixture
def large(consistency):
    """4+2, of 64 stripes."""
    bench = Bench(small_geometry(rows=1024 * KIB, journal=1024 * KIB), consistency).start(max_lagging=0)
    bench.data = bench.fill()
    return bench


@pytest.mark.parametrize("gap", [0, 0.0001])
@pytest.mark.parametrize(("step", "depth"), [(4 * KIB, 40), (24 * KIB, 8), (100 * KIB, 4)])
def test_writes_in_flight_become_full_stripes(large, step, depth, gap):
    data, before = large.rng.randbytes(len(large.data)), bytes_read(large)
    results = stream(large, writer(large, data), step, depth, len(data), gap)
    # Only the start, where the client is not known yet, needs reads. Unmerged, they are 0.4 to 3 of the data.
    assert bytes_read(large) - before < 6 * STRIPE
    assert not any(error for error, _, _ in results)
    assert large.read() == data and large.scrub().mismatches == 0


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_a_client_that_cannot_fill_a_stripe_is_never_kept_waiting(large, depth):
    for drive in large.drives:
        drive.latency = LINGER_SECONDS / 100
    results = stream(large, writer(large, large.data), PAGE, depth, 2 * STRIPE, gap=1e-6)
    assert max(seconds for _, _, seconds in results) < LINGER_SECONDS / 2


def test_the_end_of_a_burst_lingers_once_and_is_on_the_drives_when_answered(large):
    for drive in large.drives:
        drive.latency = LINGER_SECONDS / 100
    data = large.rng.randbytes(2 * STRIPE + 8 * KIB)
    results = stream(large, writer(large, data), 8 * KIB, 32, len(data), gap=1e-6)
    assert LINGER_SECONDS * 0.9 < results[-1][2] < LINGER_SECONDS * 1.5
    large.crash(power_too=False)
    assert large.start().read(0, len(data)) == data


def test_a_paced_writer_is_quick_again_after_a_hiccup(large):
    loop, latencies, count = large.loop, {}, len(large.data) // PAGE

    def write(index):
        began = loop.now
        writer(large, large.data)(index * PAGE, PAGE, lambda _: latencies.update({index: loop.now - began}))

    for drive in large.drives:
        drive.latency = 0.0001
        loop.call_later(0.05, partial(setattr, drive, "hung", True))
        loop.call_later(0.13, drive.unhang)
    for index in range(count):
        loop.call_later(index * 0.0008, partial(write, index))
    loop.run_until(lambda: len(latencies) == count)
    assert max(latencies[index] for index in range(count // 2, count)) < 0.002


def test_a_batch_does_not_wait_out_a_stall_on_another_stripe(large):
    geometry = large.geometry
    large.array.configure(replace(large.array.settings, stage=False))  # Or it would hide the stall.
    slow, _ = large.locate(8 * STRIPE + geometry.chunk_bytes)
    stalled = geometry.data_offset_bytes + 7 * geometry.chunk_bytes
    slow.extra_seconds = lambda op: (
        20 * (op.kind is Kind.WRITE and op.offset <= stalled < op.offset + op.length)
    )
    results = stream(large, writer(large, large.data), 16 * KIB, 8, 8 * STRIPE + 16 * KIB)
    assert results[-2][2] > 20 and results[-1][2] < LONGEST_WAIT_SECONDS


def test_a_joined_write_with_no_space_fails_only_the_request_that_needs_it():
    bench = Bench(consistency="bitmap")
    bench.merging = True
    bench.start().write(0, data := bench.rng.randbytes(2 * STRIPE))
    for drive in bench.drives:
        drive.full = True
    results = stream(bench, writer(bench, data * 2), STRIPE, 3, 3 * STRIPE)
    assert [error for error, _, _ in results] == [0, 0, errno.ENOSPC]


@pytest.mark.parametrize("gone", [(), (0, 3)])
def test_a_bad_sector_in_a_joined_read_costs_its_neighbours_nothing(large, gone):
    large.stop()
    large.merging = True
    large.start(without=gone)
    drive, at = next(place for n in range(4) if (place := large.locate(n * 16 * KIB))[0] is large.drives[2])
    lengths, drive.bad = [], {at}
    drive.extra_seconds = lambda op: lengths.append(op.length) or 0
    results = stream(large, large.volume.read, STRIPE, 4, 4 * STRIPE)
    assert max(lengths) > large.geometry.chunk_bytes
    assert [error for error, _, _ in results] == [errno.EIO if gone else 0, 0, 0, 0]
    assert b"".join(found for _, found, _ in results[1:]) == large.data[STRIPE : 4 * STRIPE]
    large.pause(5)
    assert large.member(drive).state == "active" and bool(drive.bad) == bool(gone)


def test_a_lost_row_fails_only_the_request_that_is_in_it(large):
    geometry, step = large.geometry, PAGE
    lost = STRIPE + 2 * PAGE
    for shard in range(3):
        drive, at = large.locate(lost + shard * geometry.chunk_bytes)
        drive.bad.add(at)
        drive.unwritable.add(at)
    large.locate(lost + 3 * geometry.chunk_bytes)[0].dead = True
    large.read(3 * geometry.chunk_bytes + STRIPE, PAGE)
    large.pause(1)
    results = stream(large, large.volume.read, step, 32, 2 * STRIPE)
    failed = [index * step for index, (error, _, _) in enumerate(results) if error == errno.EIO]
    assert failed == [lost + shard * geometry.chunk_bytes for shard in range(4)]
    for index, (error, found, _) in enumerate(results):
        assert error or found == large.data[index * step :][:step]


def test_a_full_drive_fails_only_the_write_that_needs_space(consistency):
    bench = Bench(consistency=consistency).start()
    data = bench.rng.randbytes(3 * PAGE)
    bench.write(0, data[: 2 * PAGE])  # The first goes alone; the second has space, and the third has none.
    bench.drain()
    for drive in bench.drives:
        drive.write(0, drive.read(0, bench.geometry.data_offset_bytes))
        drive.full = True
    assert [error for error, _, _ in stream(bench, writer(bench, data), PAGE, 3, len(data))] == [
        0,
        0,
        errno.ENOSPC,
    ]


@pytest.mark.parametrize("step", [PAGE, 16 * KIB, 5000])
def test_degraded_reads_that_arrive_together_fetch_each_shard_about_once(large, step):
    for drive in 1, 4:
        large.do(large.commands.fail(large.uuid_of(drive)))
    before = bytes_read(large)
    results = stream(large, large.volume.read, step, len(large.data) // step + 1, len(large.data))
    assert b"".join(found for _, found, _ in results) == large.data
    assert bytes_read(large) - before < 1.4 * len(large.data)  # One by one, it is 2 or more.


def test_bits_are_set_ahead_of_a_sequential_writer_only(large):
    def bitmap_updates(work):
        def count(op):
            updates.append(op.kind is Kind.DURABLE_WRITE and op.offset == large.geometry.intent_bitmap_offset)
            return 0

        large.pause(20)
        assert not any(large.array.run.records.intent.flags)
        updates, large.drives[0].extra_seconds = [], count
        work()
        return sum(updates), sum(large.array.run.records.intent.flags)

    regions, region_stripes = (
        large.geometry.regions,
        large.geometry.region_bytes // large.geometry.chunk_bytes,
    )
    updates, _ = bitmap_updates(lambda: stream(large, writer(large, large.data), STRIPE, 2, len(large.data)))
    assert updates < regions / 4
    scattered = [3, 9, 10, 20]
    work = partial(list, (large.write(at * region_stripes * STRIPE, bytes(STRIPE)) for at in scattered))
    assert bitmap_updates(work) == (4, 4)


def test_merged_requests_give_their_buffers_back_without_the_collector(large):
    large.pause(12)  # So that no checkpoint is under way.
    gc.collect()
    gc.disable()
    try:
        before = POOL.used_bytes
        large.do(large.commands.fail(large.uuid_of(2)))
        stream(large, writer(large, large.data), 12 * KIB, 16, 10 * STRIPE + PAGE)
        stream(large, large.volume.read, 12 * KIB, 16, 10 * STRIPE)
        large.pause(2)
        assert POOL.used_bytes == before
    finally:
        gc.enable()
