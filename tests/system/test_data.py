"""The bytes come back, through real clients, on every kind of array."""

import errno
import json
import os
from random import Random

import pytest

from tests.system.tools import (
    KIB,
    MIB,
    absent,
    assert_holds,
    assert_holds_without,
    assert_refused,
    data_area,
    digests,
    fill,
    fio_verify,
    libnbd,
    tool,
)


@pytest.mark.parametrize("layout", ["rotating", "dedicated"])
@pytest.mark.parametrize(
    ("members", "parity", "chunk", "expansion"),
    [(3, 1, "4k", 1), (6, 2, "64k", 1), (5, 3, "1m", 3), (9, 4, "16k", 1), (6, 1, "64k", 2)],
)
def test_every_geometry_survives_losing_as_many_members_as_it_has_parities(
    make_array, members, parity, chunk, expansion, layout
):
    consistency = "journal" if layout == "rotating" else "bitmap"
    flags = "--parity", parity, "--chunk", chunk, "--layout", layout, "--consistency", consistency
    array = make_array(*flags, "--expansion", expansion, members=members)
    source, copy = array.folder / "source", array.folder / "copy"
    source.write_bytes(Random(parity).randbytes(8 * MIB))
    with array.serving():
        tool("nbdcopy", "--flush", source, array.uri)
        fio_verify(array, "--bsrange=512-256k", "--offset=8m", "--size=4m")

    with absent(*array.members[:parity]), array.serving():
        assert (array.status()["state"], array.status()["redundancy"]) == ("degraded", 0)
        fio_verify(array, "--bsrange=512-256k", "--offset=10m", "--size=4m")
        tool("qemu-img", "dd", "-f", "raw", "-O", "raw", "bs=1M", "count=8", f"if={array.uri}", f"of={copy}")
    assert copy.read_bytes() == source.read_bytes()


@pytest.mark.parametrize("policy", ["none", "reactive", "proactive", "adaptive"])
def test_reads_are_right_while_drives_stall(array, policy):
    array.configure("emulation", latency="200us", stall_chance=0.05, stall="10ms")
    with array.serving("--policy", policy):
        fio_verify(array, "--bsrange=4k-128k", "--size=4m", "--verify_backlog=8")
        fio_verify(array, "--bs=4k", "--size=1m")
        status = array.status()
    assert status["policy"] == policy
    assert (status["counters"]["extra_read_bytes"] > 0) == (policy != "none")


def test_loop_devices_of_mixed_sectors_and_sizes_are_found_after_a_shuffle(
    make_file, attach_loop, make_array, folder
):
    shapes = (16, 512), (17, 4096), (24, 512), (16, 4096), (20, 4096)
    devices = [attach_loop(make_file(mib), "--sector-size", sector) for mib, sector in shapes]
    links = [folder / f"bay{bay}" for bay in range(len(devices))]
    for link, device in zip(links, devices, strict=True):
        link.symlink_to(device)
    array = make_array(members=links)
    with array.serving():
        array.run("wait")
        data = fill(array)
        fio_verify(array, "--bsrange=512-64k", "--offset=8m", "--size=2m")

    for link, device in zip(links, devices[2:] + devices[:2], strict=True):
        link.unlink()
        link.symlink_to(device)
    with array.serving():
        status = array.status()
        assert status["state"] == "clean"
        assert [os.path.realpath(m["path"]) for m in status["members"]] == list(map(str, devices))
        assert_holds(array, data)
    assert_holds_without(array, data, links[0], links[3])


def test_a_new_array_on_used_drives_reads_as_zeros_and_is_clean_at_once(make_file, make_array):
    array = make_array(members=[make_file(content=b"\xa5" * 16 * MIB) for _ in range(4)])
    with array.serving():
        assert array.status()["state"] == "clean"
        assert_holds(array, bytes(array.status()["size_bytes"]))
        data = fill(array, 100 * KIB).ljust(array.status()["size_bytes"], b"\0")

    with array.serving():
        assert array.json("wait")["state"] == "clean"
        assert array.json("scrub", "--wait")["mismatches"] == 0
    assert_holds_without(array, data, *array.members[:2])


def test_libnbd_sees_the_features_and_they_work(array):
    with array.serving():
        export = json.loads(tool("nbdinfo", "--json", array.uri))["exports"][0]
        assert export["export-size"] == array.status()["size_bytes"]
        assert all(export[f"can_{feature}"] for feature in ("flush", "fua", "trim", "zero", "multi_conn"))
        data = bytearray(fill(array))
        named = array.uri.replace("///", "///array")
        libnbd(
            named,
            "h.pwrite(b'x' * 512, 1536, nbd.CMD_FLAG_FUA); h.zero(2**20 + 512, 8192); h.trim(2**20, 2**22)",
        )
        data[1536:2048] = b"x" * 512
        data[8192 : 8192 + MIB + 512] = bytes(MIB + 512)
        assert_holds(array, data)
        assert array.json("scrub", "--wait")["mismatches"] == 0


def test_a_file_system_image_passes_through_qemu_img(array, make_file):
    image = make_file(mib=59)
    tool("mkfs.ext4", "-q", "-d", os.path.dirname(__file__), image)
    with array.serving():
        tool("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, array.uri)
    with absent(*array.members[2:4]), array.serving():
        assert "identical" in tool("qemu-img", "compare", "-f", "raw", "-F", "raw", image, array.uri)


def test_too_few_members_at_start_are_refused_and_left_untouched(array):
    with array.serving():
        data = fill(array)
    before = digests(*array.members)
    with absent(*array.members[:3]):
        assert_refused(array.run("serve", check=False))
    assert digests(*array.members) == before
    with array.serving():
        assert array.status()["state"] == "clean"
        assert_holds(array, data)


def test_losing_too_many_members_while_serving_gives_eio_and_condemns_nobody(array):
    with array.serving():
        data = fill(array)
    array.start()
    contents = {member: member.read_bytes() for member in array.members[:3]}
    for member in contents:
        os.truncate(member, 0)
    with array.client() as client, pytest.raises(OSError) as failure:
        client.read(0, len(data))
    assert failure.value.errno == errno.EIO
    array.kill()

    for member, content in contents.items():
        member.write_bytes(content)
    with array.serving():
        assert array.json("wait")["state"] == "clean"
        assert_holds(array, data)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_read_only_leaves_every_member_byte_identical(array, ending):
    array.start()
    data = fill(array, MIB + 4 * KIB)
    getattr(array, ending)()
    before = digests(*array.members)
    with absent(array.members[1]), array.serving("--read-only"):
        assert_holds(array, data)
        with array.client() as client, pytest.raises(PermissionError):
            client.write(0, bytes(512))
        assert_refused(array.run("fail", array.members[0], check=False), "read-only")
        assert_refused(array.run("scrub", "--repair", check=False), "read-only")
    assert digests(*array.members) == before


def test_a_full_file_system_reaches_the_client_and_ejects_no_member(mount, make_array):
    small = mount("-t", "tmpfs", "-o", "size=24m", "tmpfs")
    ballast = small / "ballast"
    array = make_array(members=[small / f"disk{slot}" for slot in range(4)])
    ballast.write_bytes(bytes(12 * MIB))
    with array.serving():
        kept = fill(array, MIB)
        with array.client() as client, pytest.raises(OSError) as failure:
            for offset in range(MIB, 30 * MIB, MIB):
                client.write(offset, b"\1" * MIB)
        assert failure.value.errno == errno.ENOSPC
        assert not {"failed", "missing"} & {member["state"] for member in array.status()["members"]}
        assert_holds(array, kept)

        ballast.unlink()
        data = fill(array, offset + MIB, seed=1)
        assert array.json("wait")["state"] == "clean"
        assert array.json("scrub", "--wait")["mismatches"] == 0
    assert_holds_without(array, data, *array.members[:2])


@pytest.mark.parametrize("shape", ["--bs=4k --iodepth=512", "--bs=8m --iodepth=4"])
def test_hundreds_of_writes_share_one_journal_batch(make_array, shape):
    array = make_array("--parity", 1, "--chunk", "4k", members=3, size="256m")
    with array.serving():
        fio_verify(array, *shape.split(), "--size=16m")


TWO_SMALL_MEMBERS_BYTES = 2 * (15 * MIB - 256 * KIB)


def test_nbdcopy_skips_blank_space_and_misses_no_write(make_array, make_file, folder):
    array = make_array(members=[make_file(content=b"junk" * (4 * MIB)) for _ in range(4)])
    with array.serving(), array.client() as client:
        client.write(9 * MIB, b"data")
        before = array.status()["counters"]["read_bytes"]
        tool("nbdcopy", array.uri, folder / "copy")
        assert array.status()["counters"]["read_bytes"] - before == 256 * KIB, "one request of nbdcopy"
    assert (folder / "copy").read_bytes() == (bytes(9 * MIB) + b"data").ljust(TWO_SMALL_MEMBERS_BYTES, b"\0")


def test_initialise_leaves_zeros_where_md_would_look(make_array, make_file):
    array = make_array(members=[make_file(content=b"junk" * (4 * MIB)) for _ in range(4)])
    with array.serving():
        assert (array.status()["state"], array.status()["used_bytes"]) == ("clean", 0)
        data = fill(array, MIB)
        assert "1 MiB (3%)" in array.run("status").stdout
        assert array.json("initialise")["used_bytes"] == TWO_SMALL_MEMBERS_BYTES
        assert_holds(array, data.ljust(TWO_SMALL_MEMBERS_BYTES, b"\0"))
    for member in array.members:
        assert not any(data_area(member)[MIB // 2 :])
