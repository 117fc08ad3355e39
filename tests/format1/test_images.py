"""Arrays written in format 1, which every later release must open whole. Never regenerate them.

journal   2+2 after a power cut. The last write is only in the journal, and drive3 is behind.
triple    2+3 without a journal, stopped cleanly.
expanded  2+3, dedicated, expansion 3, stopped during its first sync on drives that held other data.
"""

import struct
import tarfile
from pathlib import Path
from uuid import UUID

import pytest
from xxhash import xxh3_64_intdigest

from tests.system.tools import KIB, assert_holds, assert_holds_without
from toleraid.bench.harness import LocalArray


def pattern(length, salt):
    return b"".join(f"{salt} {at:9}\n".encode().ljust(16) * 32 for at in range(0, length, 512))


CONTENTS = bytearray(pattern(512 * KIB, "old").ljust(6 << 20, b"\0"))
CONTENTS[100 * KIB : 164 * KIB] = pattern(64 * KIB, "new")


def unpack(name, beside=__file__):
    with tarfile.open(Path(beside).with_name(f"{name}.tar.xz")) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@pytest.mark.parametrize(("name", "parity"), [("journal", 2), ("triple", 3), ("expanded", 3)])
def test_it_opens_whole(folder, cleanup, name, parity):
    assert_opens_whole(folder, cleanup, unpack(name), parity)


def assert_opens_whole(folder, cleanup, images, parity):
    for path, image in images.items():
        (folder / path).write_bytes(image)
    array = LocalArray(folder, [folder / path for path in images])
    cleanup.callback(array.kill)
    array.config.write_text(
        f'[array]\nuuid = "{UUID(bytes=images["drive0"][24:40])}"\nmembers = ["drive?"]\n'
    )
    with array.serving():
        assert_holds(array, CONTENTS)
        array.run("wait")
        assert array.json("scrub", "--wait")["mismatches"] == 0
    assert_holds_without(array, CONTENTS, *array.members[:parity])


def test_the_bytes_are_where_the_manual_says():
    image = unpack("journal")["drive2"]
    block = max(image[:4096], image[65536:69632], key=lambda copy: struct.unpack_from("<3Q", copy, 184))

    def field(form, offset, source=block):
        return struct.unpack_from("<" + form, source, offset)

    assert field("8sIIQ", 0) == (b"TOLERAID", 1, 4096, xxh3_64_intdigest(block[24:], seed=1))
    assert block[56:120].rstrip(b"\0") == b"test"
    assert field("6B2xI", 128) == (2, 2, 0, 1, 0, 1, 65536)
    assert field("5Q", 144) == (1 << 20, 15 << 20, 1 << 20, 1 << 20, 888 * KIB)
    assert field("2H", 224) == (4, 0)
    assert field("16s3B", 256 + 512) == (block[40:56], 2, 2, 1)
    assert field("3B", 256 + 3 * 256 + 16) == (3, 3, 2)
    assert block[256 + 512 + 56 :][:200].rstrip(b"\0") == b"drive2"

    bits = image[128 * KIB :][:504]
    assert bits == b"\1".ljust(504, b"\0")
    assert field("Q", 128 * KIB + 504, image) == (xxh3_64_intdigest(block[24:40] + bits, seed=128 * KIB),)

    (journal_id, checkpoint), (tail,) = field("2Q", 208), field("Q", 256 + 512 + 48)
    batch = image[136 * KIB + tail :]
    magic, checksum, *identity, count, payload_bytes = field("8s3Q2HI", 0, batch)
    assert (magic, identity) == (b"TOLERLOG", [journal_id, tail, 2])
    assert checksum == xxh3_64_intdigest(batch[16 : 4096 + payload_bytes])
    records = [field("3Q2I", 64 + 32 * index, batch) for index in range(count)]
    assert records[0][0] >= checkpoint and sum(record[3] for record in records) == payload_bytes
