"""What a client leaves unfinished must not land over what its successor writes."""

import socket
from contextlib import contextmanager
from threading import Event

import pytest

from tests.nbd import raw
from tests.nbd.harness import wait_until
from tests.nbd.memory_export import MIB
from tests.nbd.raw import DISC, FLUSH, FUA, READ, TRIM, WRITE, WRITE_ZEROES

DONE = 0, b""
FAR = 40 * MIB
FAREWELLS = {
    "disconnect": lambda client: client.submit(DISC),
    "half close": lambda client: client.socket.shutdown(socket.SHUT_WR),
    "close": lambda client: client.socket.close(),
}
half_close = FAREWELLS["half close"]
both_transports = pytest.mark.parametrize("tcp", [False, True], ids=["unix", "tcp"])


def connect(served, tcp=False):
    client = served.connect(tcp=tcp)
    if tcp:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


def stick(served, client, command=WRITE, offset=0, length=8):
    """Starts a change that the export holds until it is released."""
    held = len(served.export.held)
    served.export.holding = {"write", "zero", "trim"}
    cookie = client.submit(command, offset, length, payload=b"o" * length if command == WRITE else b"")
    wait_until(lambda: len(served.export.held) > held)
    served.export.holding = set()
    return cookie


def release(served):
    served.settle()
    served.run(served.export.release)
    served.settle()


@contextmanager
def frozen(served):
    """The server hears of everything done meanwhile in one turn."""
    stopped, thawed = Event(), Event()
    served.run(lambda: served.loop.call_soon(lambda: (stopped.set(), thawed.wait(raw.PATIENCE_SECONDS))))
    assert stopped.wait(raw.PATIENCE_SECONDS)
    try:
        yield
    finally:
        thawed.set()


@both_transports
@pytest.mark.parametrize("farewell", FAREWELLS)
@pytest.mark.parametrize("connects_early", [False, True])
def test_a_write_waits_for_the_one_left_behind(served, tcp, farewell, connects_early):
    early = connect(served) if connects_early else None
    first = connect(served, tcp)
    stick(served, first)
    FAREWELLS[farewell](first)
    served.settle()
    second = early or connect(served)
    cookie = second.submit(WRITE, 7, 3, FUA, b"new")
    release(served)
    assert second.reply() == (cookie, *DONE)
    assert second.call(READ, 0, 10) == (0, b"ooooooonew")


@pytest.mark.parametrize("left", [WRITE, WRITE_ZEROES, TRIM])
@pytest.mark.parametrize("later", [READ, WRITE_ZEROES, TRIM])
def test_only_what_overlaps_waits(served, left, later):
    first, second = connect(served), connect(served)
    stick(served, first, left, 8, 8)
    first.socket.close()
    for beside in (later, 0, 8), (later, 16, 8), (FLUSH,):
        assert second.call(*beside)[0] == 0
    second.submit(later, 0, 9)
    served.settle()
    assert len(served.export.calls) == 4
    release(served)
    assert second.reply()[1] == 0


def test_a_write_waits_for_all_that_it_overlaps(served):
    for offset in 0, 8:
        with connect(served) as client:
            stick(served, client, offset=offset)
    successor = connect(served)
    successor.submit(WRITE, 7, 2, payload=b"nn")
    served.settle()
    served.run(lambda: served.export.held.pop()())
    release(served)
    assert served.export.data[6:10] == b"onno"


@both_transports
@pytest.mark.parametrize(
    "limits", [{"connection_requests": 1}, {"connection_bytes": 1, "extra_write_bytes": 1}], ids=str
)
def test_changes_not_yet_begun_hold_up_nobody_and_are_refused_if_overtaken(serve, tcp, limits):
    served = serve(**limits)
    first, second = connect(served, tcp), connect(served)
    stuck = stick(served, first, offset=FAR)
    held_back = first.submit(WRITE, 0, 3, payload=b"old")
    served.settle()
    unread = first.submit(WRITE_ZEROES, 2, 1)
    beside = first.submit(WRITE, 3, 3, payload=b"own")
    read = first.submit(READ, 0, 3)
    half_close(first)

    assert second.call(WRITE, 0, 3, FUA, b"new") == DONE
    assert second.call(READ, 3, 3) == (0, bytes(3))
    release(served)
    refused = raw.EIO, b""
    assert first.replies(5) == {
        stuck: DONE,
        held_back: refused,
        unread: refused,
        beside: DONE,
        read: (0, b"new"),
    }
    assert served.export.data[:6] == b"newown"
    assert "had hung up" in served.reports[0]


def test_an_overtaken_write_gives_up_the_memory_it_was_granted(serve):
    served = serve(extra_write_bytes=1)
    hog, first, second = connect(served), connect(served), connect(served)
    stick(served, hog, offset=32 * MIB, length=32 * MIB)
    stick(served, first, TRIM, MIB)  # Keeps its connection open.
    first.submit(WRITE, 0, 8 * MIB, payload=b"old")
    wait_until(served.waiting_for_memory)
    half_close(first)
    assert second.call(WRITE, 0, 3, FUA, b"new") == DONE
    served.run(lambda: served.export.held.pop(0)())
    served.settle()
    assert served.charged_bytes() < MIB and not served.waiting_for_memory()
    assert "had hung up" in served.reports[0]


def test_a_client_that_left_and_reads_no_replies_holds_up_nobody(serve):
    served = serve(stall_seconds=3600)
    first, second = connect(served), connect(served)
    for _ in range(2):
        first.submit(READ, FAR, 16 * MIB)
    late = first.submit(WRITE, 0, 3, payload=b"old")
    half_close(first)
    assert second.call(WRITE, 0, 3, FUA, b"new") == DONE
    assert first.replies(3)[late] == (raw.EIO, b"")
    assert served.export.data[:3] == b"new"


def test_more_overtaking_writes_than_are_remembered_are_all_safe(serve):
    served = serve(connection_requests=1)
    first, second = connect(served), connect(served)
    stick(served, first, offset=FAR)
    for offset in 0, 100, 299:
        first.submit(WRITE, offset, 1, payload=b"o")
    half_close(first)
    for offset in range(300):
        assert second.call(WRITE, offset, 1, payload=b"n") == DONE
    release(served)
    first.replies(4)
    assert served.export.data[:300] == b"n" * 300


@pytest.mark.parametrize("order", [1, -1], ids=["as they connected", "reversed"])
@pytest.mark.parametrize("goes_on_first", [0, 2])
def test_of_clients_that_left_unnoticed_the_last_wins(serve, order, goes_on_first):
    served = serve(connection_requests=1)
    clients = [connect(served) for _ in range(3)][::order]
    for number, client in enumerate(clients):
        stick(served, client, offset=FAR + 8 * number)
    with frozen(served):
        for number, client in enumerate(clients):
            client.submit(WRITE, 0, 1, payload=b"%d" % number)
            half_close(client)
    for place in goes_on_first, 0, 0:
        served.run(lambda place=place: served.export.held.pop(place)())
        served.settle()
    assert served.export.data[:1] == b"2"


def test_a_write_still_arriving_from_a_client_that_left_lands_first(served):
    first, second = connect(served), connect(served)
    cookie = first.submit(WRITE, 0, 4, payload=b"oo")
    wait_until(lambda: served.pool.used_bytes)
    served.export.holding = {"write"}
    later, header = second.prepare(WRITE, 0, 1)
    with frozen(served):
        second.send(header[:1])  # So that it is the first to be heard.
        first.send(b"oo")
        half_close(first)
        second.send(header[1:] + b"n")
    served.settle()
    assert served.export.calls == [("write", 0, 4, False)]
    release(served)
    assert (first.reply(), second.reply()) == ((cookie, *DONE), (later, *DONE))
    assert served.export.data[:4] == b"nooo"


def test_a_tcp_client_may_be_gone_without_a_word(served):
    first, second = connect(served, tcp=True), connect(served)
    stick(served, first)
    assert second.call(READ, 0, 1) == (0, b"\0")
    second.submit(WRITE, 0, 3, FUA, b"new")
    served.settle()
    # What it begins later is not waited for.
    stick(served, first, TRIM)
    served.run(lambda: served.export.held.pop(0)())
    assert second.reply()[1] == 0
    assert served.export.data[:4] == b"newo"


def test_a_tcp_client_stalled_in_a_write_that_is_waited_for_is_dropped(serve):
    served = serve(stall_seconds=0.1)
    first, second = connect(served, tcp=True), connect(served)
    first.submit(WRITE, 0, 3, payload=b"ol")
    wait_until(lambda: served.pool.used_bytes)
    assert second.call(WRITE, 0, 3, FUA, b"new") == DONE
    assert "in the middle of a write" in served.reports[0]
    assert first.receive_rest() == b""


def test_clients_that_give_up_waiting_do_not_fill_the_server(serve):
    served = serve(connections=3)
    with connect(served) as first:
        stick(served, first)
    for _ in range(5):
        with connect(served) as impatient:
            impatient.submit(WRITE, 0, 1, payload=b"x")
            served.settle()
    assert len(served.export.calls) == 1
    assert connect(served).call(READ, FAR, 1) == (0, b"\0")


def test_a_shutdown_refuses_a_waiting_write(served):
    with connect(served) as first:
        stick(served, first)
    second = connect(served)
    cookie = second.submit(WRITE, 0, 3, payload=b"new")
    served.settle()
    served.drain()
    assert second.reply() == (cookie, raw.ESHUTDOWN, b"")
