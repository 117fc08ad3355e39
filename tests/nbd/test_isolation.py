"""Clients that misbehave, drives that hang, and what the other clients see."""

import errno
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

import pytest

from tests.nbd import raw
from tests.nbd.harness import wait_until
from tests.nbd.memory_export import MIB
from tests.nbd.raw import FLUSH, READ, WRITE

BRIEF_SECONDS = 0.1
FOREVER_SECONDS = 3600
LARGEST = 32 * MIB


def is_served(client):
    return client.call(WRITE, 0, 4096, payload=bytes(4096)) == (0, b"") and client.call(READ, 0, MIB)[0] == 0


def send_quietly(client, data):
    with suppress(OSError):
        client.send(data)


@pytest.mark.parametrize("junk", [b"x" * 28, raw.request(WRITE, 0, 2**32 - 1)], ids=["garbage", "oversized"])
def test_junk_ends_only_its_own_connection_and_is_reported_once(served, junk):
    bystander = served.connect()
    for _ in range(3):
        client = served.connect()
        client.send(junk)
        assert client.receive_rest() == b""
    assert is_served(bystander)
    assert len(served.reports) == 1
    assert f"process {os.getpid()}" in served.reports[0]


def test_a_partial_write_never_reaches_the_export(served):
    with served.connect() as client:
        client.submit(WRITE, 0, MIB, payload=b"x" * (MIB - 1))
        wait_until(lambda: served.pool.used_bytes == MIB)
    wait_until(lambda: served.connections() == served.pool.used_bytes == 0)
    assert served.export.calls == []


def test_requests_of_a_vanished_client_stay_charged_until_the_export_answers(served):
    served.export.holding = {"read", "write"}
    with served.connect() as client:
        client.submit(READ, 0, MIB)
        client.submit(WRITE, 0, MIB, payload=bytes(MIB))
        client.send(b"x" * 28)
    wait_until(lambda: served.connections() == 0)
    assert served.charged_bytes() == served.pool.used_bytes == 2 * MIB


def test_a_stalled_negotiation_times_out(serve):
    served = serve(negotiation_seconds=BRIEF_SECONDS)
    client = served.connect(negotiate=False)
    client.send(raw.CLIENT_FLAGS[:2])
    assert client.receive_rest() == raw.GREETING
    assert "did not choose an export" in served.reports[0]


def test_options_sent_without_reading_the_answers_end_the_connection(served):
    client = served.connect(negotiate=False)
    send_quietly(client, raw.CLIENT_FLAGS + raw.option(raw.LIST) * 200_000)
    wait_until(lambda: served.reports)
    assert "without reading" in served.reports[0]


def test_at_the_connection_limit_only_clients_not_being_served_give_way(serve):
    served = serve(connections=3)
    served.export.holding = {"flush"}
    idle, departed, undecided = served.connect(), served.connect(), served.connect(negotiate=False)
    departed.submit(FLUSH)
    departed.submit(raw.DISC)
    served.settle()

    newcomers = [served.connect(), served.connect()]
    assert departed.receive_rest() == b""
    assert undecided.receive_rest() == raw.GREETING
    assert served.connect(negotiate=False).receive_rest() == b""
    assert all(map(is_served, [idle, *newcomers]))
    assert "all 3 connections are in use" in served.reports[-1]


def test_running_out_of_descriptors_pauses_accepting(served, monkeypatch):
    def accept(listener):
        attempts.append(served.loop.now)
        if len(attempts) < 3:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        return plain_accept(listener)

    attempts, plain_accept = [], socket.socket.accept
    monkeypatch.setattr(socket.socket, "accept", accept)
    assert is_served(served.connect())
    assert attempts[2] >= attempts[0] + 0.19  # the server's own timers: load can only lengthen it
    assert len(served.reports) == 1
    assert os.strerror(errno.EMFILE) in served.reports[0]


def test_small_requests_do_not_wait_for_clients_that_stopped_reading(serve):
    served = serve(stall_seconds=FOREVER_SECONDS)
    for _ in range(6):
        client = served.connect()
        for _ in range(8):
            client.submit(READ, 0, LARGEST)
    wait_until(lambda: served.waiting_for_memory() == 5)
    assert is_served(served.connect())
    assert served.export.peak_pool_bytes <= 48 * MIB


def test_a_large_read_gets_past_clients_that_stopped_reading(serve):
    served = serve(stall_seconds=BRIEF_SECONDS)
    stalled = [served.connect() for _ in range(4)]
    for client in stalled:
        client.submit(READ, 0, LARGEST)
    served.settle()
    assert served.connect().call(READ, 0, LARGEST) == (0, bytes(LARGEST))
    assert all(len(client.receive_rest()) < LARGEST for client in stalled)
    assert served.export.peak_pool_bytes <= 48 * MIB
    assert "stalled" in served.reports[0]


@pytest.mark.parametrize("trickles", [False, True], ids=["stalls", "trickles"])
def test_a_large_write_gets_past_a_client_stuck_in_its_payload(serve, trickles):
    served = serve(stall_seconds=BRIEF_SECONDS, extra_write_bytes=1)
    stuck = served.connect()
    stuck.submit(WRITE, 1, LARGEST, payload=b"x")
    wait_until(lambda: served.pool.used_bytes)
    with ThreadPoolExecutor() as threads:
        write = threads.submit(served.connect().call, WRITE, 0, LARGEST, payload=bytes(LARGEST))
        while trickles and not write.done():
            send_quietly(stuck, b"x")
            time.sleep(0.005)
        assert write.result() == (0, b"")
    assert stuck.receive_rest() == b""
    assert served.export.calls == [("write", 0, LARGEST, False)]


def test_a_paused_client_is_kept_while_nobody_needs_its_memory(serve):
    served = serve(stall_seconds=BRIEF_SECONDS / 10)
    idle, reader, writer = served.connect(), served.connect(), served.connect()
    reads = [reader.submit(READ, 0, length) for length in (15 * MIB, LARGEST)]
    write = writer.submit(WRITE, 0, 2 * MIB, payload=bytes(MIB))
    wait_until(lambda: served.waiting_for_memory() == 1)  # The reader waits only for itself.
    assert is_served(served.connect())
    time.sleep(BRIEF_SECONDS)

    writer.send(bytes(MIB))
    assert writer.reply() == (write, 0, b"")
    assert list(reader.replies(2)) == reads
    assert is_served(idle)
    assert served.reports == []


def test_a_paused_client_is_kept_when_dropping_it_would_not_help(serve):
    served = serve(stall_seconds=BRIEF_SECONDS / 10, extra_write_bytes=1)
    served.export.holding = {"write"}
    hung, paused, waiting = served.connect(), served.connect(), served.connect()
    hung.submit(WRITE, 0, 8 * MIB, payload=bytes(8 * MIB))
    write = paused.submit(WRITE, 0, 2 * MIB)
    served.settle()
    waiting.submit(WRITE, 0, LARGEST)
    wait_until(served.waiting_for_memory)
    time.sleep(BRIEF_SECONDS)

    served.export.holding = set()
    paused.send(bytes(2 * MIB))
    assert paused.reply() == (write, 0, b"")


def test_a_half_closed_client_that_does_not_read_causes_no_spin(served, monkeypatch):
    def sendmsg(*arguments):
        attempts.append(served.loop.now)
        return plain_sendmsg(*arguments)

    attempts, plain_sendmsg = [], socket.socket.sendmsg
    client = served.connect()
    monkeypatch.setattr(socket.socket, "sendmsg", sendmsg)
    cookie = client.submit(READ, 0, 8 * MIB)
    client.socket.shutdown(socket.SHUT_WR)
    wait_until(lambda: attempts)
    served.settle()
    # After the first few, each attempt waits for a timer.
    assert all(later - earlier > 0.004 for earlier, later in pairwise(attempts[2:]))
    assert client.reply() == (cookie, 0, bytes(8 * MIB))


def test_hung_writes_are_bounded_and_leave_reads_their_memory(served):
    served.export.holding = {"write"}
    writers = [served.connect() for _ in range(4)]
    burst = (raw.request(WRITE, 0, MIB) + bytes(MIB)) * 30
    with ThreadPoolExecutor(4) as threads:
        for writer in writers:
            threads.submit(writer.send, burst)
        wait_until(lambda: served.pool.used_bytes >= LARGEST and served.waiting_for_memory())
        assert served.connect().call(READ, 0, LARGEST) == (0, bytes(LARGEST))
        assert served.pool.used_bytes <= 97 * MIB + LARGEST
        assert len(served.export.held) <= 97
        served.run(served.export.release)
        assert all(writer.reply()[1] == 0 for writer in writers for _ in range(30))
    assert served.reports == []


def test_reads_pass_all_the_writes_that_the_kernel_may_have_in_flight(served):
    served.export.holding = {"write", "flush"}
    kernel = served.connect()
    for _ in range(64):
        kernel.submit(WRITE, 0, MIB, payload=bytes(MIB))
    kernel.submit(FLUSH)
    assert kernel.call(READ, MIB, 4096) == (0, bytes(4096))
    assert len(served.export.held) == 65


def test_a_client_with_endless_hung_writes_leaves_others_room_for_large_ones(served):
    served.export.holding = {"write"}
    greedy = served.connect()
    with ThreadPoolExecutor() as threads:
        threads.submit(greedy.send, (raw.request(WRITE, 0, MIB) + bytes(MIB)) * 100)
        wait_until(lambda: len(served.export.held) == 65)
        served.settle()
        assert served.pool.used_bytes == 65 * MIB
        served.run(served.export.holding.clear)
        assert served.connect().call(WRITE, 0, 16 * MIB, payload=bytes(16 * MIB)) == (0, b"")
        served.run(served.export.release)
        assert all(greedy.reply()[1] == 0 for _ in range(100))


def test_the_largest_request_gets_through_a_crowd(serve):
    def keep_busy(client):
        for _ in range(3):
            client.submit(READ, 0, 2 * MIB)
        while not finished:
            assert client.reply()[1] == 0
            client.submit(READ, 0, 2 * MIB)

    served, finished = serve(stall_seconds=FOREVER_SECONDS), False
    served.export.max_delay_seconds = 0.01
    with ThreadPoolExecutor(6) as threads:
        crowd = [threads.submit(keep_busy, served.connect()) for _ in range(6)]
        try:
            wait_until(lambda: len(served.export.calls) > 30)
            assert served.connect().call(READ, 0, LARGEST) == (0, bytes(LARGEST))
        finally:
            finished = True
        assert [member.exception() for member in crowd] == [None] * 6
    assert served.export.peak_pool_bytes <= 48 * MIB


@pytest.mark.parametrize(
    ("limits", "length", "most"),
    [
        ({"connection_requests": 10}, 1, 20),
        ({"connection_bytes": MIB}, MIB // 4, 8),
        ({"requests": 96}, 1, 48),
    ],
)
def test_limits_hold_requests_back_until_there_is_room(serve, limits, length, most):
    served = serve(**limits)
    served.export.holding = {"read"}
    clients = [served.connect(), served.connect()]
    for client in clients:
        client.send(b"".join(client.prepare(READ, 0, length)[1] for _ in range(50)))
    served.settle()
    assert most // 2 < len(served.export.held) <= most
    served.run(served.export.release)
    assert [len(client.replies(50)) for client in clients] == [50, 50]
