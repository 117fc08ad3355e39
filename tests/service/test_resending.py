"""What the server does for a client that, like the kernel, resends whatever got no answer."""

import pytest

from tests.nbd.harness import Harness, wait_until
from tests.nbd.raw import READ, WRITE
from toleraid.drives import ThreadLoop
from toleraid.nbd.client import negotiate


@pytest.fixture
def served():
    with Harness(ThreadLoop, drain_seconds=3600) as harness:
        yield harness


def resending(served):
    client = served.connect(negotiate=False)
    negotiate(client.socket, resends=True)
    return client


def test_a_shutdown_refuses_nothing(served):
    served.export.holding = {"write"}
    client = resending(served)
    taken = client.submit(WRITE, 0, 1, payload=b"x")
    client.submit(WRITE, 1, 2, payload=b"y")
    wait_until(lambda: served.pool.used_bytes == 3)

    served.drain()
    client.send(b"y")
    client.submit(READ, 0, 1)
    served.settle()
    served.run(served.export.release)

    assert client.reply() == (taken, 0, b"")
    assert client.receive_rest() == b""
    wait_until(served.drained.is_set)
    assert (len(served.export.calls), served.reports) == (1, [])


def test_a_resent_write_waits_for_its_original(served):
    served.export.holding = {"write"}
    old = resending(served)
    old.submit(WRITE, 0, 3, payload=b"old")
    wait_until(lambda: served.export.held)
    served.run(served.export.holding.clear)

    new = resending(served)
    resent = new.submit(WRITE, 0, 3, payload=b"old")
    assert old.receive_rest() == b""
    served.settle()
    assert len(served.export.calls) == 1

    served.run(served.export.release)
    assert new.reply() == (resent, 0, b"")
    assert new.call(WRITE, 0, 3, payload=b"new") == (0, b"")
    assert new.call(READ, 0, 3) == (0, b"new")


def test_a_new_link_does_not_wait_for_a_stuck_write_elsewhere(served):
    served.export.holding = {"write"}
    resending(served).submit(WRITE, 0, 3, payload=b"old")
    wait_until(lambda: served.export.held)
    served.run(served.export.holding.clear)
    assert resending(served).call(WRITE, 3, 3, payload=b"new") == (0, b"")


def test_a_link_that_is_never_used_displaces_nothing(served):
    used, other = resending(served), served.connect()
    assert used.call(READ, 0, 1) == (0, b"\0")
    resending(served)
    resending(served).socket.close()
    wait_until(lambda: served.connections() == 3)
    assert used.call(READ, 0, 1) == other.call(READ, 0, 1) == (0, b"\0")


def test_a_write_without_memory_is_left_unanswered(served):
    class EmptyPool:
        def take(self, length):
            raise MemoryError

    object.__setattr__(served.server._service, "pool", EmptyPool())
    client = resending(served)
    client.submit(WRITE, 0, 1, payload=b"x")
    assert client.receive_rest() == b""
    assert "send again" in served.reports[0]
