"""python -m tests.simulator: a long run, or with `--crashes 1` one seed again."""

import argparse
import re
import sys
import time
import traceback
import zlib

from tests import IS_COMPILED

from . import sabotage
from .changes import Adopted, Growing, GrowingInChaos
from .chaos import Chaos
from .disasters import Disasters

CRASHES_PER_SEED = 20
STORIES = {"growing": Growing, "growing-in-chaos": GrowingInChaos, "adopted": Adopted}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="the first seed")
parser.add_argument("--crashes", type=int, default=100_000, help="in all; each seed has twenty")
parser.add_argument("--chaos", action="store_true", help="more faults than the array can survive")
parser.add_argument("--story", choices=STORIES, help="by default, disasters")
parser.add_argument("--consistency", choices=["journal", "bitmap"], help="by default each seed picks")
parser.add_argument("--focus", help="an event or episode, such as take_a_copy, to happen far more often")
parser.add_argument("--sabotage", help="a function of sabotage.py, which takes a safeguard away")
parser.add_argument("--until", help="a pattern: the run ends at the first failure whose message matches it")
arguments = parser.parse_args()
if arguments.sabotage:
    if IS_COMPILED:
        parser.error("--sabotage needs TOLERAID_COMPILED=0")
    getattr(sabotage, arguments.sabotage)()

# A crash abandons coroutines wherever they are, and Python would remark on that as it frees them.
sys.unraisablehook = lambda _: None
began, failed, crashes, digest, is_last = time.monotonic(), [], 0, 0, False
seeds = range(arguments.seed, arguments.seed - (-arguments.crashes // CRASHES_PER_SEED))
kind = STORIES.get(arguments.story, Chaos if arguments.chaos else Disasters)
for seed in seeds:
    story = kind(seed, arguments.consistency, arguments.focus)
    try:
        story.play(CRASHES_PER_SEED)
    except Exception as error:
        failed.append(seed)
        is_last = arguments.until is not None and bool(re.search(arguments.until, str(error)))
        print(
            f"seed {seed} fails after {story.crashes} crashes, with {story.geometry}",
            *story.bench.log[-8:],
            sep="\n  ",
        )
        traceback.print_exc(limit=-3, file=sys.stdout)
    crashes += story.crashes
    for drive in story.bench.drives:
        digest = zlib.crc32(drive.read(0, drive.size), digest)
    if is_last:
        break
print(
    f"{crashes} crashes over {len(seeds)} seeds in {time.monotonic() - began:.0f} s on the "
    f"{'compiled' if IS_COMPILED else 'interpreted'} engine, {len(failed)} seeds failed{failed or ''}; "
    f"the drives' digest is {digest:08x}"
)
sys.exit(bool(failed))
