"""Rebuild speed and its cost to clients, and starting a huge array after a crash."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.load import KIB, MIB, drive, p99, six_plus_two
from benchmarks.report import print_machine
from benchmarks.usage import peak_bytes
from toleraid import coding
from toleraid.bench.fio import Job
from toleraid.bench.harness import LocalArray
from toleraid.daemon.common.errors import OperatorError
from toleraid.drives import Behaviour, EmulatedDevice, Kind, MemberQueue, Pool, Priority, RingLoop, open_drive
from toleraid.engine import run_to_end, together
from toleraid.engine.members.transfers import perform

ROUNDS = 3
DISK = Behaviour(latency_seconds=0.001, width=1, bytes_per_second=100 * MIB)
SLOWEST_DISK = replace(DISK, bytes_per_second=60 * MIB)
READS = Job("randread", 4 * KIB, depth=4, seconds=1)
_numbers = itertools.count()


def blank_member(array: LocalArray) -> Path:
    path = array.folder / f"new{next(_numbers)}"
    with path.open("wb") as file:
        file.truncate(array.members[0].stat().st_size)
    return path


def raw_rate(array: LocalArray, emulated: bool, sources: int) -> float:
    """The peer: 1 MiB writes to a new member, four at a time, each after reading that many others."""
    loop, pool, path, rng = RingLoop(), Pool(32 * MIB), blank_member(array), Random(0)
    handles = [open_drive(str(member), writable=False, exclusive=False) for member in array.members[:sources]]
    devices = [loop.device(handle) for handle in [open_drive(str(path), writable=True), *handles]]
    if emulated:
        devices = [
            EmulatedDevice(loop, d, DISK if slot else SLOWEST_DISK, rng) for slot, d in enumerate(devices)
        ]
    target, *others = (MemberQueue(loop, device) for device in devices)
    data, start = pool.take(MIB), array.members[0].stat().st_size - array.status()["size_bytes"] // 6
    data[:] = rng.randbytes(MIB)

    async def step(offset: int) -> int:
        reads = [
            perform(loop, other, Kind.READ, offset, [pool.take(MIB)], Priority.FOREGROUND) for other in others
        ]
        errors = [await read for read in reads]
        return max([await perform(loop, target, Kind.WRITE, offset, [data], Priority.FOREGROUND), *errors])

    began = time.monotonic()
    errors = run_to_end(
        loop, together(loop, map(step, range(start, target.device.size_bytes, MIB)), at_once=4)
    )
    assert not any(errors) and not run_to_end(loop, perform(loop, target, Kind.FLUSH, 0, (), Priority.URGENT))
    seconds = time.monotonic() - began
    for queue in target, *others:
        queue.close()
    loop.close()
    path.unlink()
    return len(errors) * MIB / seconds


def lose_a_member(array: LocalArray) -> None:
    array.run("fail", array.members[0])
    array.run("remove", array.members[0])


def start_rebuild(array: LocalArray, emulated: bool) -> None:
    new = blank_member(array)
    array.members[0].unlink()
    array.members[0] = new
    array.request("add", device=str(new), force=False)
    if emulated:
        array.emulate(new, bandwidth=SLOWEST_DISK.bytes_per_second)


def rebuild(emulated: bool) -> None:
    speeds, tails, paces = [], [], []
    with six_plus_two("256m" if emulated else "1g") as array, array.serving(*["--emulate"] * emulated):
        member_bytes = array.status()["size_bytes"] / 6
        if emulated:
            array.emulate(
                None, latency=DISK.latency_seconds, width=DISK.width, bandwidth=DISK.bytes_per_second
            )
        for _ in range(ROUNDS):
            lose_a_member(array)
            began = time.monotonic()
            start_rebuild(array, emulated)
            assert array.request("wait")["state"] == "clean"
            rate = member_bytes / (time.monotonic() - began)
            speeds.append([rate / raw_rate(array, emulated, sources) for sources in (0, 6)])

            healthy = drive(READS, array.uri)
            lose_a_member(array)
            degraded = drive(READS, array.uri)
            during, progress = while_rebuilding(array, emulated)
            tails.append((during / p99(degraded), during / p99(healthy)))
            paces.append(progress / rate)
            array.request("wait")
    print(f"{'Emulated disks' if emulated else 'Files that share one real disk'}:")
    print(f"  idle rebuild over raw writes to the new member   {median(s[0] for s in speeds):.2f}")
    print(f"  idle rebuild over the same reads and writes, raw {median(s[1] for s in speeds):.2f}")
    print(f"  read p99 during it, over degraded                {median(t[0] for t in tails):.2f}")
    print(f"  read p99 during it, over healthy                 {median(t[1] for t in tails):.2f}")
    print(f"  rebuild speed meanwhile, over idle               {median(paces):.2f}", flush=True)


def while_rebuilding(array: LocalArray, emulated: bool) -> tuple[float, float]:
    """Read p99 and the rebuild's rate. The reads start first, so that it cannot finish ahead of them."""
    with ThreadPoolExecutor(1) as pool:
        reads = pool.submit(drive, replace(READS, seconds=1.5, warm_up_seconds=1), array.uri)
        time.sleep(0.7)
        start_rebuild(array, emulated)
        time.sleep(1.7)
        progress = array.status()["progress"]
        assert progress, "the rebuild ended before the reads did"
        return p99(reads.result()), progress["bytes_per_second"]


def crash_and_start(member_size: str, consistency: str) -> tuple[float, int]:
    """Seconds until it serves again, and the engine's peak memory once it also rebuilds a member."""
    with six_plus_two(member_size, "--consistency", consistency, filled=False) as array:
        array.start()
        with ThreadPoolExecutor(1) as pool:
            writes = pool.submit(drive, Job("randwrite", 4 * KIB, depth=32, seconds=30), array.uri)
            time.sleep(3.9)
            array.kill()
            assert isinstance(writes.exception(), OperatorError)
        began = time.monotonic()
        with array.serving():
            seconds = time.monotonic() - began
            array.request("replace", old=str(array.members[0]), new=str(blank_member(array)), force=False)
            time.sleep(1)
            return seconds, peak_bytes([array.status()["daemon"]["engine_pid"]])


def start_with_a_full_stage(stage: bool) -> tuple[float, int]:
    """Seconds until it serves again, and the writes that it held. The peer has the stage off."""
    with six_plus_two("1g", "--assume-clean", filled=False) as array:
        array.configure("writes", stage=stage, max_lagging=0)
        array.start("--emulate")
        with ThreadPoolExecutor(1) as pool:
            writes = pool.submit(drive, Job("randwrite", 4 * KIB, depth=32, seconds=60), array.uri)
            time.sleep(2)
            array.emulate(array.members[0], hung=True)
            time.sleep(15)
            held = array.status()["stage"]
            array.kill()
            assert isinstance(writes.exception(), OperatorError)
        assert not stage or held["used_bytes"] > 0.95 * held["capacity_bytes"]
        began = time.monotonic()
        with array.serving():
            return time.monotonic() - began, held["writes"]


def main() -> None:
    coding.self_test()
    print_machine()
    for emulated in True, False:
        rebuild(emulated)
    print("After kill -9 under random writes: members of 8 TB, beside members of 512 MiB")
    for consistency in "journal", "bitmap":
        (seconds, memory), (small_seconds, small_memory) = (
            crash_and_start(size, consistency) for size in (str(8 * 10**12), "512m")
        )
        print(
            f"  {consistency:8} start {seconds:.2f} s, {seconds / small_seconds:.1f} times the small one's; "
            f"engine peak {memory / MIB:.0f} MiB, {(memory - small_memory) / MIB:+.0f} MiB"
        )
    (seconds, writes), (plain_seconds, _) = map(start_with_a_full_stage, (True, False))
    print(f"A full stage, {writes} writes: start {seconds:.2f} s, {seconds / plain_seconds:.1f} times none")


if __name__ == "__main__":
    main()
