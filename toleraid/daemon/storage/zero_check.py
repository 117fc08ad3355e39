"""A quick look at whether drives hold only zeros. It can show that they do not, never that they do."""

import errno
import mmap
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from toleraid.drives import Handle

# Each is a seek, so a hard disk takes about a second.
_PLACES = 64
_SAMPLE_BYTES = 256 << 10
_ALIGNMENT = 4096


def find_unclean(handles: Sequence[Handle], start: int, end: int) -> list[str]:
    """The paths of those where a sample between `start` and `end` is not zeros, or cannot be read."""
    with ThreadPoolExecutor(len(handles)) as threads:
        verdicts = threads.map(partial(_seems_clean, start=start, end=end), handles)
        return [handle.path for handle, clean in zip(handles, verdicts, strict=True) if not clean]


def _seems_clean(handle: Handle, start: int, end: int) -> bool:
    length = min(_SAMPLE_BYTES, end - start)
    zeros, last = bytes(length), end - length
    with mmap.mmap(-1, length) as aligned:
        for place in range(_PLACES):
            offset = _next_data(handle, start + (last - start) * place // (_PLACES - 1), end)
            if offset >= end:
                break
            try:
                os.preadv(handle.fd, [aligned], min(offset, last) // _ALIGNMENT * _ALIGNMENT)
            except OSError:
                return False
            if aligned[:] != zeros:
                return False
    return True


def _next_data(handle: Handle, offset: int, end: int) -> int:
    """In a sparse file, a sample is better spent on what follows the hole."""
    try:
        return os.lseek(handle.fd, offset, os.SEEK_DATA)
    except OSError as error:
        return end if error.errno == errno.ENXIO else offset
