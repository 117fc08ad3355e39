import pytest

from tests.nbd import raw
from tests.nbd.harness import wait_until
from tests.nbd.memory_export import MIB
from tests.nbd.raw import ESHUTDOWN, READ, WRITE


@pytest.mark.parametrize("tcp", [False, True], ids=["unix", "tcp"])
def test_what_is_in_flight_is_answered_and_the_rest_refused(serve, tcp):
    served = serve(drain_seconds=3600)
    served.export.holding = {"read", "write"}
    idle, undecided = served.connect(tcp), served.connect(tcp, negotiate=False)
    busy = served.connect(tcp, structured=True)
    read, write = busy.submit(READ, 0, 8 * MIB), busy.submit(WRITE, 9 * MIB, 1, payload=b"x")
    unfinished = busy.submit(WRITE, 0, 2, payload=b"y")
    wait_until(lambda: served.pool.used_bytes == 8 * MIB + 3)
    assert undecided.receive(18) == raw.GREETING

    served.drain()
    assert idle.receive_rest() == undecided.receive_rest() == b""
    with pytest.raises(ConnectionRefusedError):
        served.connect(tcp)
    busy.send(b"y")
    assert busy.reply() == (unfinished, ESHUTDOWN, b"")
    assert busy.call(WRITE, 0, MIB, payload=bytes(MIB)) == busy.call(READ, 0, 1) == (ESHUTDOWN, b"")
    assert not served.drained.is_set()

    served.run(served.export.release)
    assert busy.replies(2) == {read: (0, bytes(8 * MIB)), write: (0, b"")}
    assert busy.receive_rest() == b""
    wait_until(served.drained.is_set)
    assert (len(served.export.calls), served.reports) == (2, [])


def test_a_request_waiting_for_memory_is_refused(serve):
    served = serve(drain_seconds=3600)
    served.export.holding = {"read"}
    first, second = served.connect(), served.connect()
    first.submit(READ, 0, 32 * MIB)
    wait_until(lambda: served.export.held)
    cookie = second.submit(READ, 0, 32 * MIB)
    wait_until(served.waiting_for_memory)
    served.drain()
    assert second.reply() == (cookie, ESHUTDOWN, b"")


def test_stuck_clients_cannot_hold_it_up(serve):
    served = serve(drain_seconds=0.05)
    served.connect().submit(READ, 0, 32 * MIB)
    served.connect().submit(WRITE, 0, MIB, payload=b"x")
    served.connect().send(b"half a header")
    served.settle()
    served.drain()
    wait_until(served.drained.is_set)
    assert (served.connections(), served.pool.used_bytes) == (0, 0)
    assert "holding up the shutdown" in served.reports[0]


def test_it_waits_for_the_export_even_when_the_client_has_gone(serve):
    served = serve(drain_seconds=0.01)
    served.export.holding = {"write"}
    with served.connect() as client:
        client.submit(WRITE, 0, 1, payload=b"x" + bytes(28))
    wait_until(lambda: served.connections() == 0)
    served.drain()
    assert not served.drained.wait(0.1)
    served.run(served.export.release)
    wait_until(served.drained.is_set)
