"""Blocking reads and writes of a drive's metadata, for when no engine has it."""

import errno
import mmap
import os
import stat
from collections.abc import Iterable
from contextlib import suppress

from toleraid.drives import Handle
from toleraid.ondisk import (
    SUPERBLOCK_OFFSETS,
    SUPERBLOCK_SLOT_BYTES,
    Geometry,
    NoSuperblockError,
    Superblock,
    SuperblockError,
    is_intact,
    newest_copy,
)

from ..common.errors import OperatorError
from .signatures import find_signatures

_AMPLE_ROOM_FACTOR = 4


class ReformattedError(NoSuperblockError):
    """One copy of a superblock outlived the mkfs or fdisk that gave the drive another use."""

    def __init__(self, holding: object) -> None:
        SuperblockError.__init__(self, f"was once a toleraid member, but now holds {holding}")


def read_superblock(handle: Handle) -> Superblock:
    """Raises SuperblockError, or OSError when the drive cannot be read."""
    copies, failure = [], None
    for offset in SUPERBLOCK_OFFSETS:
        try:
            with mmap.mmap(-1, SUPERBLOCK_SLOT_BYTES) as aligned:
                copies.append(aligned[: os.preadv(handle.fd, [aligned], offset)])
        except OSError as error:
            failure = error
    if failure and not any(map(is_intact, copies)):
        raise failure
    superblock, _ = newest_copy(copies)
    if not all(map(is_intact, copies)):
        for signature in find_signatures(handle):
            # From the journal on lies what clients wrote, which may look like anything.
            if signature.offset < superblock.geometry.journal_offset:
                raise ReformattedError(signature)
    return superblock


def write_durably(handle: Handle, writes: Iterable[tuple[int, bytes]]) -> None:
    """Whole sectors at each offset, in order."""
    try:
        for offset, content in writes:
            aligned = mmap.mmap(-1, len(content))
            aligned.write(content)
            done = 0
            while done < len(content):
                done += os.pwritev(handle.fd, [memoryview(aligned)[done:]], offset + done, os.RWF_DSYNC)
    except OSError as error:
        raise OperatorError(f"Cannot write to {handle.path}: {error.strerror}.") from None


def erase_superblocks(handle: Handle) -> None:
    write_durably(handle, [(0, bytes(SUPERBLOCK_OFFSETS[-1] + SUPERBLOCK_SLOT_BYTES))])


def is_hole(handle: Handle, start: int, end: int) -> bool:
    """Whether a file was never written there, and so is sure to read as zeros."""
    if not _is_file(handle):
        return False
    try:
        return os.lseek(handle.fd, start, os.SEEK_DATA) >= end
    except OSError as error:
        return error.errno == errno.ENXIO


def reserve_metadata(handles: Iterable[Handle], geometry: Geometry) -> None:
    """Allocates it in sparse files, so that a file system that fills up later cannot block recovery."""
    files = [handle for handle in handles if _is_file(handle)]
    length = geometry.stage_offset + geometry.stage_bytes
    devices = [os.fstat(handle.fd).st_dev for handle in files]
    room = [os.fstatvfs(handle.fd) for handle in files]
    for handle, device, free in zip(files, devices, room, strict=True):
        if free.f_bavail * free.f_frsize >= _AMPLE_ROOM_FACTOR * length * devices.count(device):
            with suppress(OSError):
                os.posix_fallocate(handle.fd, 0, length)


def _is_file(handle: Handle) -> bool:
    return stat.S_ISREG(os.fstat(handle.fd).st_mode)
