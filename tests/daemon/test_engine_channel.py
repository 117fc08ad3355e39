import os
import socket

import pytest

from toleraid.daemon.common.messages import decode, encode
from toleraid.daemon.engine_process.channel import EngineChannel
from toleraid.drives import ThreadLoop


class Pair:
    def __init__(self):
        self.loop = ThreadLoop()
        self.supervisor, self.engine = socket.socketpair()
        self.events = []
        self.channel = EngineChannel(
            self.loop,
            self.engine,
            lambda *request: self.events.append(request),
            lambda: self.events.append("gone"),
        )


@pytest.fixture
def pair():
    pair = Pair()
    with pair.supervisor, pair.engine:
        yield pair
    pair.loop.close()


def test_a_supervisor_that_does_not_read_costs_log_lines_and_never_a_reply(pair):
    for _ in range(5000):
        pair.channel.report("info", "x" * 1000)
    pair.channel.send({"id": 1, "result": "kept"})

    received = b""
    while not received.endswith(b'"kept"}\n'):
        received += pair.supervisor.recv(1 << 20)
        pair.loop.call_soon(lambda: None)
        pair.loop.run_once()
    pair.channel.report("info", "again")
    notice = decode(pair.supervisor.recv(4096).splitlines()[0])["message"]
    dropped = int(notice.split()[0])
    assert dropped > 3000
    assert dropped + received.count(b'"log"') == 5000


def test_descriptors_reach_the_request_they_came_with_however_it_is_split(pair):
    readable, writable = os.pipe()
    line = encode({"id": 2, "descriptors": 1})
    pair.supervisor.sendall(encode({"id": 1, "descriptors": 0}))
    socket.send_fds(pair.supervisor, [line[:5]], [writable])
    pair.loop.run_once()
    pair.supervisor.sendall(line[5:])
    pair.supervisor.close()
    pair.loop.run_until(lambda: "gone" in pair.events)

    (first, none), (second, [passed]), _ = pair.events
    assert (first["id"], none, second["id"]) == (1, [], 2)
    assert os.path.sameopenfile(passed, writable)
    for fd in readable, writable, passed:
        os.close(fd)
