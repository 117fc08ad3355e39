"""python -m tests.simulator: a long run, or with `--crashes 1` one seed again."""

import argparse
import sys
import time
import traceback

from .chaos import Chaos
from .story import Story

CRASHES_PER_SEED = 20

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="the first seed")
parser.add_argument("--crashes", type=int, default=100_000, help="in all; each seed has twenty")
parser.add_argument("--chaos", action="store_true", help="more faults than the array can survive")
arguments = parser.parse_args()

# A crash abandons coroutines wherever they are, and Python would remark on that as it frees them.
sys.unraisablehook = lambda _: None
began, failed, crashes = time.monotonic(), [], 0
seeds = range(arguments.seed, arguments.seed - (-arguments.crashes // CRASHES_PER_SEED))
for seed in seeds:
    story = (Chaos if arguments.chaos else Story)(seed)
    try:
        story.play(CRASHES_PER_SEED)
    except Exception:
        failed.append(seed)
        print(
            f"seed {seed} fails after {story.crashes} crashes, with {story.geometry}",
            *story.bench.log[-8:],
            sep="\n  ",
        )
        traceback.print_exc(limit=-3, file=sys.stdout)
    crashes += story.crashes
print(
    f"{crashes} crashes over {len(seeds)} seeds in {time.monotonic() - began:.0f} s; "
    f"{len(failed)} seeds failed {failed or ''}"
)
sys.exit(bool(failed))
