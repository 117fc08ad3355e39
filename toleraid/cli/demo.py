from dataclasses import asdict

from .arguments import Json
from .interruption import interrupt_on_first_signal
from .output import print_json, print_table, say

_NEXT_STEPS = """
To point fio at an array of your own:

  toleraid create ./tank.toml disk0 disk1 disk2 disk3 disk4 disk5 --size 256m
  toleraid serve ./tank.toml --socket /tmp/tank.sock & sleep 2
  fio --name=try --ioengine=nbd --uri='nbd+unix:///?socket=/tmp/tank.sock' \\
      --rw=randread --bs=4k --iodepth=8 --runtime=10 --time_based

Give block devices in place of the files, without --size, for a real one."""


def demo(as_json: Json = False) -> None:
    """Stall one drive of a temporary array, and show the tails of reads and writes."""
    from toleraid.bench import stalls
    from toleraid.bench.demo import run_demo

    interrupt_on_first_signal()
    mixed, rows = run_demo((lambda _: None) if as_json else say)
    if as_json:
        print_json({"verified": True, "rows": list(map(asdict, rows)), "mixed": list(map(asdict, mixed))})
        return
    say("", "Reads and writes, mostly of 4 KiB, with toleraid and with an array that waits for its drives:")
    print_table(stalls.HEADINGS, map(stalls.cells, mixed), numbers_from=2)
    say("", "Random 4 KiB reads, under each policy:")
    print_table(
        ["Drives", "Policy", "Reads", "p50 ms", "p99 ms", "p99.9 ms", "Extra reads"],
        (
            [
                *(row.drives, row.policy, row.reads),
                *(f"{ms:.1f}" for ms in (row.p50_ms, row.p99_ms, row.p999_ms)),
                f"{row.extra_read_ratio:.0%}",
            ]
            for row in rows
        ),
        numbers_from=2,
    )
    print(f"\nAll {sum(row.reads for row in rows)} of these reads returned the bytes that were written.")
    print(_NEXT_STEPS)
