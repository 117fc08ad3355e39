"""Whose a drive is, and the one write that changes that."""

from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

from toleraid.drives import Handle
from toleraid.engine import Sighting
from toleraid.ondisk import SECTOR_BYTES, SuperblockError, md
from toleraid.ondisk.handover import MARKER_BYTES, Marker, find_marker

from ..common.errors import OperatorError
from ..storage.backing import holders_of
from ..storage.discovery import explain
from ..storage.metadata import read_sighting, read_start, write_durably
from ..storage.overwrite import claim


class Holding(NamedTuple):
    path: str
    size_bytes: int
    md_member: md.MdMember | None
    is_md_damaged: bool
    marker: Marker | None
    ours: Sighting | None


def read_holding(handle: Handle) -> Holding:
    """md leaves the superblocks of earlier arrays where its own does not lie, so the newest counts."""
    ours, found, is_damaged = None, [], False
    try:
        start = read_start(handle)
        with suppress(SuperblockError):
            ours = read_sighting(handle)
    except OSError as error:
        raise OperatorError(explain(handle.path, error)) from None
    for minor, offset in md.OFFSETS.items():
        try:
            found.append(md.decode(start[offset : offset + SECTOR_BYTES], minor))
        except md.DamagedError:
            is_damaged = True
    member = max(filter(None, found), key=lambda member: member.array.created_seconds, default=None)
    marker = find_marker(start)
    if member and marker:
        is_leftover = member.array.created_seconds < marker.md_array.created_seconds
        member, marker = (None, marker) if is_leftover else (member, None)
    return Holding(handle.path, handle.size_bytes, member, is_damaged, marker, ours)


def claim_all(paths: Sequence[str], opened: ExitStack, writable: bool) -> dict[str, Handle]:
    """Closing a drive that was open for writing has udev look at it, and md perhaps assemble it."""
    handles = {}
    for path in paths:
        if arrays := [name for name in holders_of(path) if name.startswith("md")]:
            raise OperatorError(
                f"{path} is part of the running md array /dev/{arrays[0]}. Unmount what is on that, "
                f"and stop it with: mdadm --stop /dev/{arrays[0]}."
            )
        handles[path] = opened.enter_context(closing(claim(path, writable)))
    return handles


def put_marker(handle: Handle, marker: Marker) -> None:
    """The rest of the sector stays as it is, or a torn write could spoil what the marker has not replaced."""
    offset = md.OFFSETS[marker.md_array.minor]
    try:
        rest = read_start(handle)[offset + MARKER_BYTES : offset + SECTOR_BYTES]
    except OSError as error:
        raise OperatorError(explain(handle.path, error)) from None
    write_durably(handle, [(offset, marker.encode() + rest)])


def may_finish_without(absent: int, data: int, parity: int) -> bool:
    """A drive may die half-way. Those that are left out must be too few to be needed, or to start alone."""
    return absent <= parity and absent < data
