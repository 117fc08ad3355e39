import errno
import socket
import threading
from random import Random

import pytest

from tests.nbd import raw
from tests.nbd.harness import NAME
from tests.nbd.memory_export import MIB
from toleraid.nbd import Client


def errno_of(action, *arguments):
    with pytest.raises(OSError) as failure:
        action(*arguments)
    return failure.value.errno


def test_every_operation_reaches_the_export(served):
    with Client(served.path, NAME) as client:
        assert (client.size_bytes, client.read_only) == (64 * MIB, False)
        client.write(3, b"abcdef")
        client.write(9, bytearray(b"gh"), fua=True)
        client.zero(4, 2)
        client.trim(4096, 512)
        client.flush()
        assert client.read(2, 10) == b"\0a\0\0defgh\0"
        assert client.read(2, 0) == b""
    assert served.export.calls == [
        ("write", 3, 6, False),
        ("write", 9, 2, True),
        ("zero", 4, 2, False, True),
        ("trim", 4096, 512, False),
        ("flush",),
        ("read", 2, 10),
    ]


def test_transfers_beyond_the_largest_payload_are_split(served):
    data = Random(1).randbytes(MIB + 1) * 33
    with Client(served.path) as client:
        client.write(5, data)
        assert client.read(5, len(data)) == data


def test_failures_carry_the_errno_and_leave_the_client_usable(served):
    served.export.errors["flush"] = errno.EIO
    with Client(served.path) as client:
        assert errno_of(client.flush) == errno.EIO
        assert errno_of(client.write, client.size_bytes, b"x") == errno.ENOSPC
        assert errno_of(client.read, client.size_bytes, 1) == errno.EINVAL
        assert errno_of(client.read, -1, 1) == errno.EINVAL
        assert client.read(0, 2) == b"\0\0"


def test_an_unknown_export_is_enoent(served):
    assert errno_of(Client, served.path, "another") == errno.ENOENT


def test_a_server_that_has_gone_raises(served):
    with Client(served.path) as client:
        served.drain()
        assert served.drained.wait(raw.PATIENCE_SECONDS)
        assert errno_of(client.read, 0, 1) in (errno.EPIPE, errno.ECONNRESET)


def test_something_other_than_an_nbd_server_is_eproto(tmp_path, monkeypatch):
    def greet():
        with listener.accept()[0] as peer:
            peer.sendall(b"220 this is a mail server\r\n")

    monkeypatch.chdir(tmp_path)
    with socket.create_server("socket", family=socket.AF_UNIX) as listener:
        threading.Thread(target=greet).start()
        assert errno_of(Client, "socket") == errno.EPROTO
