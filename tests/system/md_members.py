"""Files that hold an md array, without md. scripts/kernel-tests has the real one."""

import os
import struct
from random import Random
from uuid import UUID

from tests.system.tools import KIB, MIB, overwrite
from toleraid.ondisk import md

FIELDS = {"features": (8, "<I"), "resync_offset": (208, "<Q"), "padding": (240, "<I")}


def describe(**changes):
    plain = md.MdArray(
        UUID(int=0x1234), b"host:0", 1_700_000_000, 40, 2, 5, 2, 4, True, 64 * KIB, 2 * MIB, 6 * MIB
    )
    return plain._replace(**changes)


def make_members(folder, array, spares=0, data=b""):
    """`data` is laid out as left-symmetric RAID-5, over junk that is never valid parity."""
    paths = [folder / f"md{number}" for number in range(array.disks + spares)]
    for number, path in enumerate(paths):
        path.write_bytes(Random(number).randbytes(array.data_offset_bytes + array.data_bytes))
        overwrite(path, 0, bytes(128 * KIB))
        write_superblock(path, array, number)
    for index, at in enumerate(range(0, len(data), array.chunk_bytes)):
        stripe, shard = divmod(index, array.disks - 1)
        offset = array.data_offset_bytes + stripe * array.chunk_bytes
        overwrite(paths[(shard - stripe) % array.disks], offset, data[at : at + array.chunk_bytes])
    return paths


def write_superblock(path, array, number, roles=None, **fields):
    sector = bytearray(md.encode(array, number, UUID(int=number), os.path.getsize(path), 0))
    for name, value in fields.items():
        struct.pack_into(FIELDS[name][1], sector, FIELDS[name][0], value)
    for index, role in (roles or {}).items():
        struct.pack_into("<H", sector, 256 + 2 * index, role)
    sector[216:220] = bytes(4)
    total = sum(struct.unpack_from("<128I", sector))
    sector[216:220] = ((total & 0xFFFFFFFF) + (total >> 32) & 0xFFFFFFFF).to_bytes(4, "little")
    overwrite(path, md.OFFSETS[array.minor], sector)


def md_member(path):
    with path.open("rb") as file:
        start = file.read(8 * KIB)
    return md.decode(start[: 4 * KIB], 1) or md.decode(start[4 * KIB :], 2)


def read_as_md(paths, length):
    """Of left-symmetric RAID-5, from the data chunks."""
    members = {member.role: (member.array, path) for path in paths if (member := md_member(path))}
    array, chunks = members[0][0], []
    for index in range(length // array.chunk_bytes):
        stripe, shard = divmod(index, array.disks - 1)
        with members[(shard - stripe) % array.disks][1].open("rb") as file:
            file.seek(array.data_offset_bytes + stripe * array.chunk_bytes)
            chunks.append(file.read(array.chunk_bytes))
    return b"".join(chunks)
