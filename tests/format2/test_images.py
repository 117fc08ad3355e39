"""Arrays written in format 2, which every later release must open whole. Never regenerate them.

staged   2+2 after a power cut. The last writes overlap, and are only in the stage.
stopped  2+2, stopped cleanly. The stage holds a void copy of bytes that were then overwritten in place.
"""

import struct

import pytest
from xxhash import xxh3_64_intdigest

from tests.format1.test_images import CONTENTS, assert_opens_whole, unpack
from tests.system.tools import KIB


@pytest.mark.parametrize("name", ["staged", "stopped"])
def test_it_opens_whole(folder, cleanup, name):
    assert_opens_whole(folder, cleanup, unpack(name, __file__), parity=2)


def copies_on(image):
    """By docs/internals/format.md alone."""
    block = max(image[:4096], image[65536:69632], key=lambda copy: struct.unpack_from("<3Q", copy, 184))
    assert struct.unpack_from("<I", block, 8) == (2,) and block[133] & 1
    (journal_bytes,) = struct.unpack_from("<Q", block, 176)
    era, stage_id, floor = struct.unpack_from("<IQQ", block, 236)
    ring = image[136 * KIB + journal_bytes : 1024 * KIB]
    assert len(ring) == 888 * KIB * 2 // 5 // 4096 * 4096
    for at in range(0, len(ring), 4096):
        magic, checksum, *identity, position, _, count, size = struct.unpack_from("<8sQQ16sQQII", ring, at)
        if magic == b"TOLERSTG":
            assert (identity, position % len(ring)) == ([stage_id, block[40:56]], at)
            assert checksum == xxh3_64_intdigest(ring[at + 16 : at + 4096 + size])
            data = at + 4096
            for index in range(count):
                sequence, offset, length, content = struct.unpack_from("<QQQI", ring, at + 64 + 32 * index)
                assert sequence >= floor and sequence >> 32 == era
                skew = offset % 4096
                yield sequence, offset, ring[data + skew :][:length] if content == 1 else bytes(length)
                data += -(-(skew + length) // 4096) * 4096 * (content == 1)


def test_the_bytes_are_where_the_manual_says():
    copies = [copy for image in unpack("staged", __file__).values() for copy in copies_on(image)]
    assert all(copies.count(copy) >= 3 for copy in copies)
    contents = bytearray(len(CONTENTS))
    for _, offset, data in sorted(copies):
        contents[offset : offset + len(data)] = data
    assert contents[100 * KIB : 164 * KIB] == CONTENTS[100 * KIB : 164 * KIB]
