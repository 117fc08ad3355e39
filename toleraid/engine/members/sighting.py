"""Learning from a drive whose member it is."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from uuid import UUID

from toleraid.drives import Kind, Loop, MemberQueue, Pool, Priority
from toleraid.ondisk import (
    SECTOR_BYTES,
    SUPERBLOCK_OFFSETS,
    NewerFormatError,
    Superblock,
    SuperblockError,
    backup_offset,
    claimed_bytes,
    decode_backup,
    is_fence,
    is_intact,
    newest_copy,
)

from ..basics.reports import ArrayError
from .transfers import perform

Read = Callable[[int, int], Awaitable[bytes]]
"""Takes an offset and a length. Gives no bytes if they cannot be read."""


@dataclass(frozen=True)
class Sighting:
    path: str
    size_bytes: int
    superblock: Superblock
    copy: int | None
    """Which of the two at its start it is. None for the backup, which may be older."""
    other_copy_intact: bool
    has_fence: bool
    fence_broken: bool
    """It had one. So whatever overwrote its start may have gone on into its data."""

    @property
    def is_from_backup(self) -> bool:
        return self.copy is None


@dataclass(frozen=True)
class Found(Sighting):
    queue: MemberQueue


async def sight(path: str, size_bytes: int, read: Read) -> Sighting:
    """Raises SuperblockError."""
    copies = [await _read_slot(read, offset) for offset in SUPERBLOCK_OFFSETS]
    try:
        superblock, copy = newest_copy(copies)
    except SuperblockError as error:
        if isinstance(error, NewerFormatError) or not (backup := await read_backup(read, size_bytes)):
            raise
        has_fence = is_fence(await read(backup.geometry.fence_offset, SECTOR_BYTES), backup)
        return Sighting(path, size_bytes, backup, None, False, has_fence, not has_fence)
    # A running array puts its superblocks back, but not the fence.
    fence = await read(superblock.geometry.fence_offset, SECTOR_BYTES) if superblock.geometry.fenced else b""
    has_fence, entry = is_fence(fence, superblock), superblock.entry(superblock.member)
    is_broken = entry is not None and entry.has_fence and len(fence) > 0 and not has_fence
    return Sighting(path, size_bytes, superblock, copy, is_intact(copies[1 - copy]), has_fence, is_broken)


async def identify(loop: Loop, pool: Pool, queue: MemberQueue, array: UUID, patience: float) -> Found | None:
    """None unless the drive answers in time with a superblock of this array."""

    async def read(offset: int, length: int) -> bytes:
        error = await perform(loop, queue, Kind.READ, offset, [buffer := pool.take(length)], Priority.URGENT)
        return b"" if error else bytes(buffer)

    timer = loop.call_later(patience, queue.shut)
    try:
        seen = await sight(queue.device.path, queue.device.size_bytes, read)
    except SuperblockError as error:
        if isinstance(error, NewerFormatError) and error.array == array:
            raise ArrayError(f"{queue.device.path} {error}. Nothing was changed. Upgrade toleraid.") from None
        return None
    finally:
        timer.cancel()
    return Found(**vars(seen), queue=queue) if seen.superblock.array == array and not queue.is_shut else None


async def _read_slot(read: Read, offset: int) -> bytes:
    first = await read(offset, SECTOR_BYTES)
    is_whole = len(first) < SECTOR_BYTES or claimed_bytes(first) == SECTOR_BYTES
    return first if is_whole else await read(offset, claimed_bytes(first))


async def read_backup(read: Read, size_bytes: int) -> Superblock | None:
    if (offset := backup_offset(size_bytes)) < 0:
        return None
    return decode_backup(
        await read(offset, SECTOR_BYTES) + await _read_slot(read, offset + SECTOR_BYTES), size_bytes
    )
