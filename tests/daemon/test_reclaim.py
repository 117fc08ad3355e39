"""Allocating ahead never takes memory that only writeback could free."""

import mmap
import re
import subprocess
import sys
from pathlib import Path

from toleraid.daemon.common import reclaim

MIB = 1 << 20


def resident_bytes():
    return int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) << 10


def populate_with_room_for(first_bytes):
    buffers = mmap.mmap(-1, 128 * MIB, mmap.MAP_PRIVATE)
    before = resident_bytes()
    reclaim._clean_bytes = lambda: reclaim._SPARE_BYTES + first_bytes - (resident_bytes() - before)
    waits = reclaim.populate_as_room_allows()
    for _ in range(3):
        next(waits)
        assert first_bytes <= resident_bytes() - before <= first_bytes + 8 * MIB
    reclaim._clean_bytes = lambda: 1 << 40
    assert list(waits) == [] and resident_bytes() - before >= len(buffers)


def test_populating_waits_for_room_and_then_finishes():
    """In a process of its own, since it allocates all that is mapped."""
    code = f"from {__name__} import *; populate_with_room_for(32 * MIB)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
