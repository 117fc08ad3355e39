"""Other people's clients. Debian has them in fio, libnbd-bin, python3-libnbd and qemu-utils."""

import json
import shutil
import subprocess
from random import Random

import pytest

from tests.nbd.harness import NAME
from tests.nbd.memory_export import MIB

SYSTEM_PYTHON = "/usr/bin/python3"


def run(program, *arguments, **keywords):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    result = subprocess.run([program, *arguments], capture_output=True, text=True, timeout=120, **keywords)
    if "No module named nbd" in result.stderr:
        pytest.skip("libnbd's Python binding is not installed")
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_nbdinfo_lists_the_export_and_its_abilities(served):
    host, port = served.tcp_address
    listing = json.loads(run("nbdinfo", "--json", "--list", f"nbd://{host}:{port}"))
    (export,) = listing["exports"]
    assert (listing["protocol"], export["export-name"]) == ("newstyle-fixed", NAME)
    assert export["export-size"] == 64 * MIB
    assert all(export[f"can_{ability}"] for ability in ("flush", "fua", "trim", "zero", "multi_conn", "df"))
    assert [export[f"block_size_{end}"] for end in ("minimum", "preferred", "maximum")] == [1, 4096, 32 * MIB]


@pytest.mark.parametrize(
    "copy", [["nbdcopy", "--connections=4", "--threads=4"], ["qemu-img", "convert", "-n", "-fraw", "-Oraw"]]
)
def test_an_image_is_copied_in_and_out(serve, tmp_path, copy):
    served = serve(size_bytes=8 * MIB)
    served.export.max_delay_seconds = 0.002
    served.export.data[:] = b"\xff" * (8 * MIB)
    image = Random(1).randbytes(3 * MIB) + bytes(2 * MIB) + Random(2).randbytes(3 * MIB)
    (tmp_path / "in").write_bytes(image)
    (tmp_path / "out").write_bytes(bytes(len(image)))
    run(*copy, tmp_path / "in", served.uri)
    run(*copy, served.uri, tmp_path / "out")
    assert served.export.data[:] == (tmp_path / "out").read_bytes() == image


def test_qemu_io_uses_every_command(served):
    commands = ["write -f -P 7 1 32M", "write -z 4k 4k", "discard 40M 1M", "flush"]
    commands += ["read -P 7 1 4095", "read -P 0 4k 4k", "read -P 7 8k 31M"]
    output = run("qemu-io", "-fraw", "-dunmap", *(f"-c{command}" for command in commands), served.uri)
    assert "failed" not in output
    assert {call[0] for call in served.export.calls} == {"read", "write", "zero", "trim", "flush"}


def test_fio_verifies_mixed_sizes_on_two_connections(served, tmp_path):
    served.export.max_delay_seconds = 0.002
    options = "--rw=randwrite --bsrange=512-128k --iodepth=32 --verify=crc32c --randseed=1 --fsync=50"
    options += " --numjobs=2 --size=8M --offset_increment=8M --group_reporting --output-format=json"
    arguments = ["--name=mixed", "--ioengine=nbd", f"--uri={served.uri}", "--output=out", *options.split()]
    run("fio", *arguments, cwd=tmp_path)
    output = (tmp_path / "out").read_text()
    (job,) = json.loads(output[output.index("{") :])["jobs"]
    assert (job["error"], job["write"]["io_bytes"], job["read"]["io_bytes"]) == (0, 16 * MIB, 16 * MIB)


LIBNBD_SCRIPT = """
def attempt(action, *arguments):
    try:
        action(*arguments)
    except nbd.Error as error:
        print(error.errno)

h.set_strict_mode(0)
h.connect_uri({uri!r})
h.pwrite(b"abc", 511, nbd.CMD_FLAG_FUA)
attempt(h.pread, 2, h.get_size() - 1)
attempt(h.pwrite, bytes(1 << 20), h.get_size() - 1)
attempt(h.cache, 1, 0)
print(h.get_structured_replies_negotiated(), h.pread(3, 511).decode())
h.shutdown()
"""


@pytest.mark.parametrize(
    ("setup", "structured"),
    [("pass", True), ("h.set_request_structured_replies(False)", False), ("h.set_handshake_flags(0)", False)],
    ids=["structured", "simple", "export name"],
)
def test_libnbd_in_each_dialect(served, setup, structured):
    output = run(SYSTEM_PYTHON, "-m", "nbd", "-c", setup, "-c", LIBNBD_SCRIPT.format(uri=served.uri))
    assert output.split() == ["EINVAL", "ENOSPC", "EINVAL", str(structured), "abc"]
    assert served.reports == []


BLOCK_STATUS_SCRIPT = """
import nbd, sys
h = nbd.NBD()
h.add_meta_context("base:allocation")
h.set_strict_mode(0)
h.connect_unix(sys.argv[1])
for length, offset, flags in (3 << 20, 512, 0), (3 << 20, 512, nbd.CMD_FLAG_REQ_ONE), (2, (8 << 20) - 1, 0):
    try:
        h.block_status(length, offset, lambda context, at, extents, error: print(extents), flags)
    except nbd.Error as error:
        print(error.errno)
"""


def test_block_status_reaches_libnbd_and_qemu_also_on_a_read_only_export(serve):
    served = serve(size_bytes=8 * MIB, read_only=True)
    served.export.data[MIB] = 1
    assert run(SYSTEM_PYTHON, "-c", BLOCK_STATUS_SCRIPT, served.path).splitlines() == [
        str([MIB - 512, 3, MIB, 0, MIB, 3, 512, 3]),
        str([MIB - 512, 3]),
        "EINVAL",
    ]
    extents = json.loads(run("qemu-img", "map", "--output=json", "-f", "raw", served.uri))
    assert [(e["start"], e["zero"]) for e in extents] == [(0, True), (MIB, False), (2 * MIB, True)]
