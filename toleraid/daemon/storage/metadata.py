"""Blocking reads and writes of a drive's metadata, for when no engine has it."""

import errno
import mmap
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from toleraid.drives import Handle, VirtualLoop
from toleraid.engine import Sighting, read_backup, run_to_end, sight
from toleraid.ondisk import (
    BACKUP_BYTES,
    SECTOR_BYTES,
    SUPERBLOCK_OFFSETS,
    SUPERBLOCK_SLOT_BYTES,
    Geometry,
    NoSuperblockError,
    Superblock,
    SuperblockError,
    backup_offset,
    decode_backup,
)
from toleraid.ondisk.handover import Marker, find_marker

from ..common.errors import OperatorError
from .signatures import Signature, find_signatures

_AMPLE_ROOM_FACTOR = 4


class OverwrittenError(NoSuperblockError):
    """A superblock outlived what was done to the drive's start. That may have been meant, or an accident."""

    def __init__(self, sighting: Sighting, holding: Signature | None) -> None:
        self.sighting = sighting
        self.holding = holding
        if holding:
            trouble = f"was once a toleraid member, but now holds {holding}"
        else:
            reach = "and perhaps some of its data" if sighting.fence_broken else "but not its data"
            trouble = f"is overwritten at the start, which took its superblocks there, {reach}"
        SuperblockError.__init__(self, trouble)

    @property
    def spared_data(self) -> bool:
        """As far as can be told. A partition may have been written to, and a file system writes all over."""
        return not self.sighting.fence_broken and (self.holding is None or self.holding.is_partition_table)


class InPassageError(SuperblockError):
    def __init__(self, marker: Marker) -> None:
        self.marker = marker
        command = "release" if marker.to_md else "adopt"
        super().__init__(
            f"is part of an array whose `toleraid {command}` was interrupted: repeat that command"
        )


def read_sighting(handle: Handle) -> Sighting:
    """Raises SuperblockError, or OSError when the drive cannot be read."""
    failures: list[OSError] = []
    read = partial(_read_or_note, handle, failures)
    try:
        seen = run_to_end(VirtualLoop(), sight(handle.path, handle.size_bytes, read))
    except SuperblockError:
        if not failures and (marker := find_marker(read_start(handle))):
            raise InPassageError(marker) from None
        if failures:
            raise failures[0] from None
        raise
    if not seen.other_copy_intact:
        # From the journal on lies what clients wrote, which may look like anything.
        foreign = [s for s in find_signatures(handle) if s.offset < seen.superblock.geometry.journal_offset]
        if foreign or seen.is_from_backup:
            raise OverwrittenError(seen, min(foreign, key=lambda s: s.is_partition_table, default=None))
    return seen


def is_complete(handle: Handle, superblock: Superblock) -> bool:
    """False for a copy that is still being made, as far as its two ends tell."""
    geometry, read = superblock.geometry, partial(_read_or_note, handle, [])
    if not geometry.fenced or backup_offset(handle.size_bytes) < geometry.member_bytes:
        return handle.size_bytes >= geometry.member_bytes
    backup = run_to_end(VirtualLoop(), read_backup(read, handle.size_bytes))
    return backup is not None and backup.member == superblock.member


async def _read_or_note(handle: Handle, failures: list[OSError], offset: int, length: int) -> bytes:
    """In the form that the engine reads with, though it blocks."""
    try:
        return _read(handle, offset, length)
    except OSError as error:
        failures.append(error)
        return b""


def read_start(handle: Handle) -> bytes:
    """The two sectors in which md's superblock may lie. Raises OSError."""
    return _read(handle, 0, 2 * SECTOR_BYTES)


def _read(handle: Handle, offset: int, length: int) -> bytes:
    with mmap.mmap(-1, length) as aligned:
        return aligned[: os.preadv(handle.fd, [aligned], offset)]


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


def erase_superblocks(handle: Handle, sparing: int | None = None) -> None:
    """And all between them, but for the sector at the offset `sparing`."""
    end, far = SUPERBLOCK_OFFSETS[-1] + SUPERBLOCK_SLOT_BYTES, backup_offset(handle.size_bytes)
    spans = [(0, end)] if sparing is None else [(0, sparing), (sparing + SECTOR_BYTES, end)]
    writes = [(first, bytes(last - first)) for first, last in spans if first < last]
    with suppress(OSError):  # Only a backup that is there, since a member that fills its drive has data.
        if far > 0 and decode_backup(_read(handle, far, BACKUP_BYTES), handle.size_bytes):
            writes.insert(0, (far, bytes(SECTOR_BYTES)))
    write_durably(handle, writes)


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
                os.posix_fallocate(handle.fd, geometry.intent_bitmap_offset, geometry.bitmaps_bytes)
                os.posix_fallocate(handle.fd, geometry.fence_offset, SECTOR_BYTES)
                os.posix_fallocate(handle.fd, backup_offset(handle.size_bytes), BACKUP_BYTES)


def _is_file(handle: Handle) -> bool:
    return stat.S_ISREG(os.fstat(handle.fd).st_mode)
