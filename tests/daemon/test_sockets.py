import socket

import pytest

from toleraid.daemon.common.sockets import SocketInUseError, UnixListener, short_address, unix_uri


@pytest.fixture(params=["shallow", "deep"])
def path(request, folder):
    parent = folder / ("x" * 150 if request.param == "deep" else "x")
    parent.mkdir()
    return parent / "socket"


def test_a_stale_socket_is_replaced(path):
    UnixListener(path, 0).socket.close()
    listener = UnixListener(path, 0)
    listener.socket.listen()
    with socket.socket(socket.AF_UNIX) as client, short_address(path) as address:
        assert client.connect_ex(address) == 0
    listener.remove()
    assert not path.exists()


@pytest.mark.parametrize("listening", [True, False])
def test_a_socket_that_is_held_is_left_alone(path, listening):
    holder = UnixListener(path, 0)
    if listening:
        holder.socket.listen()
    before = path.stat()
    with pytest.raises(SocketInUseError):
        UnixListener(path, 0.1)
    assert path.stat() == before
    holder.remove()


def test_a_successors_socket_is_not_removed(path):
    first = UnixListener(path, 0)
    path.unlink()
    second = UnixListener(path, 0)
    first.remove()
    assert path.is_socket()
    second.remove()


def test_a_uri_escapes_the_path(folder):
    assert unix_uri(folder / "a b&c") == f"nbd+unix:///?socket={folder}/a%20b%26c"
