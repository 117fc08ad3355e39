"""`grow` on a real daemon."""

import os
from concurrent.futures import ThreadPoolExecutor

from tests.system.tools import MIB, assert_holds_without, assert_refused, fill, fio_verify, libnbd, tool


def test_loop_devices_grow_under_a_verifying_client(make_array, make_file, attach_loop):
    files = [make_file(16) for _ in range(4)]
    array = make_array("--parity", 1, members=list(map(attach_loop, files)))
    with array.serving(), ThreadPoolExecutor() as threads:
        data, before = fill(array), array.status()["size_bytes"]
        for file, device in zip(files, array.members, strict=True):
            assert_refused(array.run("grow", check=False), "no room to grow", device)
            os.truncate(file, 64 * MIB)
            tool("losetup", "--set-capacity", device)
        shown, room = array.run("status").stdout, array.status()["growable_bytes"]
        assert "Can grow" in shown and "toleraid grow" in shown
        load = threads.submit(fio_verify, array, "--offset=4m", "--size=8m", "--time_based", "--runtime=2")
        while not array.status()["counters"]["writes"] > 100 and not load.done():
            pass
        assert array.json("grow")["size_bytes"] == before + room == array.status()["size_bytes"]
        load.result()
        libnbd(array.uri, f"h.pwrite(b'x' * 512, h.get_size() - 512); assert h.get_size() == {before + room}")
        assert "Can grow" not in array.run("status").stdout
        assert_refused(array.run("add", make_file(32), check=False), "too small")
        assert array.json("scrub", "--wait")["mismatches"] == 0
    assert_holds_without(array, data)


def test_a_connection_from_before_reaches_the_new_space(array):
    """As the kernel's does, which is told the size by another way."""
    with array.serving(), array.client() as client:
        for member in array.members:
            os.truncate(member, 32 * MIB)
        client.size_bytes = array.json("grow")["size_bytes"]
        client.write(client.size_bytes - 512, b"x" * 512)
        assert client.read(client.size_bytes - 1024, 1024) == bytes(512) + b"x" * 512
