"""Rebuild speed and its cost to clients, and starting a huge array after a crash. See docs/performance.md."""

import itertools
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.load import drive, six_plus_two
from toleraid.bench.harness import LocalArray
from toleraid.drives import Behaviour, EmulatedDevice, Kind, Op, Pool, RingLoop, open_drive

MIB = 1 << 20
ROUNDS = 3
DISK = {"latency": "1ms", "width": 1, "bandwidth": "100m"}
SLOWEST_DISK = Behaviour(latency_seconds=0.001, width=1, bytes_per_second=60 * MIB)
_numbers = itertools.count()


def blank_member(array: LocalArray) -> Path:
    path = array.folder / f"new{next(_numbers)}"
    with path.open("wb") as file:
        file.truncate(array.members[0].stat().st_size)
    return path


def raw_write_rate(array: LocalArray, behaviour: Behaviour) -> float:
    """The peer: plain 1 MiB writes, four at a time, to a new member that behaves the same."""
    loop, buffer, path = RingLoop(), Pool(MIB).take(MIB), blank_member(array)
    buffer[:] = Random(0).randbytes(MIB)
    device = EmulatedDevice(loop, loop.device(open_drive(str(path), writable=True)), behaviour, Random(0))
    waiting = [Op(Kind.WRITE, offset, MIB, [buffer]) for offset in range(0, device.size_bytes, MIB)]
    total, results = len(waiting), list[int]()

    def written(_op: Op, error: int) -> None:
        results.append(error)
        if waiting:
            device.start(waiting.pop(0), written)

    began = time.monotonic()
    for _ in range(4):
        device.start(waiting.pop(0), written)
    loop.run_until(lambda: len(results) == total)
    device.start(Op(Kind.FLUSH, 0, 0), written)
    loop.run_until(lambda: len(results) > total)
    seconds = time.monotonic() - began
    device.close()
    loop.close()
    path.unlink()
    assert not any(results)
    return total * MIB / seconds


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
    with six_plus_two("256m") as array, array.serving(*["--emulate"] * emulated):
        member_bytes = array.status()["size_bytes"] / 6
        if emulated:
            array.emulate(None, **DISK)
        for _ in range(ROUNDS):
            lose_a_member(array)
            began = time.monotonic()
            start_rebuild(array, emulated)
            assert array.request("wait")["state"] == "clean"
            rate = member_bytes / (time.monotonic() - began)
            speeds.append(rate / raw_write_rate(array, SLOWEST_DISK if emulated else Behaviour()))

            healthy = drive(array, "randread", "4k", 4, 1)
            lose_a_member(array)
            degraded = drive(array, "randread", "4k", 4, 1)
            during, progress = while_rebuilding(array, emulated)
            tails.append((during / degraded.p99_seconds, during / healthy.p99_seconds))
            paces.append(progress / rate)
            array.request("wait")
    print(f"{'Emulated disks' if emulated else 'Files that share one real disk'}:")
    print(f"  idle rebuild over raw writes to the new member   {median(speeds):.2f}")
    print(f"  read p99 during it, over degraded                {median(t[0] for t in tails):.2f}")
    print(f"  read p99 during it, over healthy                 {median(t[1] for t in tails):.2f}")
    print(f"  rebuild speed meanwhile, over idle               {median(paces):.2f}", flush=True)


def while_rebuilding(array: LocalArray, emulated: bool) -> tuple[float, float]:
    """Read p99 and the rebuild's rate. The reads start first, so that it cannot finish ahead of them."""
    with ThreadPoolExecutor(1) as pool:
        reads = pool.submit(drive, array, "randread", "4k", 4, 1.5, "--ramp_time=1")
        time.sleep(0.7)
        start_rebuild(array, emulated)
        time.sleep(1.7)
        progress = array.status()["progress"]
        assert progress, "the rebuild ended before the reads did"
        return reads.result().p99_seconds, progress["bytes_per_second"]


def engine_memory(array: LocalArray) -> int:
    assert array.daemon
    (engine,) = Path(f"/proc/{array.daemon.pid}/task/{array.daemon.pid}/children").read_text().split()
    status = dict(line.split(":", 1) for line in Path(f"/proc/{engine}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024


def crash_and_start(member_size: str, consistency: str) -> tuple[float, int]:
    """Seconds until it serves again, and the engine's peak memory once it also rebuilds a member."""
    with six_plus_two(member_size, "--consistency", consistency, filled=False) as array:
        array.start()
        with ThreadPoolExecutor(1) as pool:
            writes = pool.submit(drive, array, "randwrite", "4k", 32, 30, "--norandommap")
            time.sleep(3.9)
            array.kill()
            assert isinstance(writes.exception(), subprocess.CalledProcessError)
        began = time.monotonic()
        with array.serving():
            seconds = time.monotonic() - began
            array.request("replace", old=str(array.members[0]), new=str(blank_member(array)), force=False)
            time.sleep(1)
            return seconds, engine_memory(array)


def main() -> None:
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


if __name__ == "__main__":
    main()
