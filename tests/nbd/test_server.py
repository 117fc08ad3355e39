"""Well-behaved and merely mistaken clients, over raw sockets."""

import errno
import gc
import socket
from contextlib import suppress
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nbd import raw
from tests.nbd.harness import Harness, wait_until
from tests.nbd.memory_export import MIB
from tests.nbd.raw import DISC, FLUSH, FUA, NO_HOLE, READ, TRIM, WRITE, WRITE_ZEROES
from toleraid.nbd import Limits, Server
from toleraid.nbd.connection import Connection
from toleraid.nbd.handshake import Handshake

both_reply_styles = pytest.mark.parametrize("structured", [False, True], ids=["simple", "structured"])


def test_commands_and_flags_reach_the_export(served):
    client = served.connect(tcp=True)
    assert client.call(WRITE, 1, 3, FUA, b"abc") == (0, b"")
    assert client.call(WRITE_ZEROES, 2, 1, NO_HOLE) == (0, b"")
    assert client.call(WRITE_ZEROES, 9, 40 * MIB, FUA) == (0, b"")
    assert client.call(TRIM, 512, 512, FUA) == (0, b"")
    assert client.call(FLUSH) == (0, b"")
    assert served.connect().call(READ, 0, 5) == (0, b"\0a\0c\0")
    assert served.export.calls == [
        ("write", 1, 3, True),
        ("zero", 2, 1, False, False),
        ("zero", 9, 40 * MIB, True, True),
        ("trim", 512, 512, True),
        ("flush",),
        ("read", 0, 5),
    ]


@both_reply_styles
def test_many_requests_in_flight_finish_in_any_order(served, structured):
    served.export.max_delay_seconds = 0.01
    random, client = Random(1), served.connect(structured=structured)
    sizes = [1, 512, 512, 4096, 4096, 4097, 70_000]
    blocks = {slot * 80_000: random.randbytes(random.choice(sizes)) for slot in range(200)}

    writes = [client.submit(WRITE, at, len(data), payload=data) for at, data in blocks.items()]
    assert client.replies(len(writes)) == dict.fromkeys(writes, (0, b""))
    reads = {client.submit(READ, at, len(data)): (0, data) for at, data in blocks.items()}
    replies = client.replies(len(reads))
    assert replies == reads
    assert list(replies) != list(reads)


def test_the_largest_payload_in_thousands_of_views(served):
    served.export.view_bytes = 4096
    data, client = Random(1).randbytes(MIB + 1) * 32, served.connect(structured=True)
    data = data[: 32 * MIB]
    assert client.call(WRITE, 1, len(data), payload=data) == (0, b"")
    assert client.call(READ, 1, len(data), raw.DF) == (0, data)
    served.export.view_bytes = 3
    assert client.call(READ, 1, 20_000) == (0, data[:20_000])


@both_reply_styles
def test_failures_are_reported_without_data(served, structured):
    client = served.connect(structured=structured)
    served.export.errors = {"read": errno.EBADMSG, "write": errno.EDQUOT, "flush": errno.EIO}
    served.export.errors |= {"trim": errno.EROFS, "zero": errno.ENOMEM}
    assert client.call(READ, 0, 4096) == (raw.EIO, b"")
    assert client.call(WRITE, 0, 1, payload=b"x") == (raw.ENOSPC, b"")
    assert client.call(FLUSH) == (raw.EIO, b"")
    assert client.call(TRIM, 0, 1) == (raw.EPERM, b"")
    assert client.call(WRITE_ZEROES, 0, 1) == (raw.ENOMEM, b"")
    served.export.errors = {}
    assert client.call(READ, 0, 1) == (0, b"\0")


@both_reply_styles
def test_invalid_requests_are_answered_and_never_reach_the_export(serve, structured):
    served = serve(read_only=True)
    client = served.connect(structured=structured)
    assert client.call(WRITE, 0, MIB, payload=bytes(MIB)) == (raw.EPERM, b"")
    assert client.call(READ, 64 * MIB, 1) == (raw.EINVAL, b"")
    assert client.call(READ, 0, 33 * MIB) == (raw.EOVERFLOW if structured else raw.EINVAL, b"")
    assert client.call(99) == (raw.EINVAL, b"")
    assert client.call(READ, 0, 1) == (0, b"\0")
    assert served.export.calls == [("read", 0, 1)]


def test_a_write_that_cannot_be_buffered_is_enomem(served):
    class EmptyPool:
        def take(self, length):
            raise MemoryError

    object.__setattr__(served.server._service, "pool", EmptyPool())
    client = served.connect()
    assert client.call(WRITE, 0, MIB, payload=bytes(MIB)) == (raw.ENOMEM, b"")
    assert client.call(READ, 0, 1) == (0, b"\0")


def test_a_request_may_follow_the_last_option_at_once(served):
    client = served.connect(negotiate=False)
    cookie, header = client.prepare(READ, 0, 3)
    client.send(raw.CLIENT_FLAGS + raw.option(raw.EXPORT_NAME) + header)
    assert client.receive(18 + 10)[18:26] == (64 * MIB).to_bytes(8)
    assert client.reply() == (cookie, 0, bytes(3))


@pytest.mark.parametrize("farewell", ["disconnect", "half close"])
def test_outstanding_requests_are_answered_after_a_farewell(served, farewell):
    served.export.holding = {"write"}
    client = served.connect()
    cookie = client.submit(WRITE, 0, 1, payload=b"x")
    if farewell == "disconnect":
        client.submit(DISC)
    else:
        client.socket.shutdown(socket.SHUT_WR)
    served.settle()
    served.run(served.export.release)
    assert client.reply() == (cookie, 0, b"")
    assert client.receive_rest() == b""
    assert served.reports == []


def test_a_burst_is_batched_but_does_not_take_the_whole_turn(served, monkeypatch):
    def read(*arguments):
        turns.append(served.loop.now)
        plain_read(*arguments)

    def send(connection):
        sends.append(served.loop.now)
        plain_send(connection)

    turns, sends, plain_read, plain_send = [], [], served.export.read, Connection._send
    served.export.read = read
    monkeypatch.setattr(Connection, "_send", send)
    client = served.connect()
    client.send(b"".join(client.prepare(READ, 0, 1)[1] for _ in range(1024)))
    assert len(client.replies(1024)) == 1024
    assert max(map(turns.count, set(turns))) <= 128
    assert len(sends) <= 16


def test_closed_connections_leave_nothing_for_the_collector(served):
    def survivors():
        return sum(type(thing) in (Connection, Handshake) for thing in gc.get_objects())

    gc.collect()
    with served.connect() as polite, served.connect() as rude, served.connect(negotiate=False) as lost:
        assert polite.call(READ, 0, MIB) == (0, bytes(MIB))
        rude.submit(READ, 0, 32 * MIB)
        rude.submit(WRITE, 0, MIB, payload=b"x")
        lost.send(b"garbage")
        served.settle()
        assert survivors() == 2
    wait_until(lambda: survivors() == 0)


@pytest.mark.parametrize("limits", [{"connections": 0}, {"payload_bytes": 64 * MIB}, {"requests": 1}])
def test_unworkable_limits_are_refused(limits):
    with pytest.raises(ValueError, match=next(iter(limits))):
        Limits(**limits)


def test_a_name_the_protocol_cannot_carry_is_refused():
    with pytest.raises(ValueError, match="export name"):
        Server(None, None, None, "n" * 4097, print)


PROTECTED_BYTES = MIB
headers = st.builds(
    raw.request,
    st.integers(0, 8),
    st.sampled_from([PROTECTED_BYTES, 2 * MIB - 1, 2 * MIB, 2**64 - 1]),
    st.sampled_from([0, 1, 28, 4096, MIB, 32 * MIB + 1, 2**32 - 1]),
    st.sampled_from([0, 0, 0, 1, 2, 4, 16]),
)
sound_requests = st.sampled_from(
    [
        raw.request(READ, 0, 2 * MIB),
        raw.request(WRITE, PROTECTED_BYTES, 5000, FUA) + bytes(5000),
        raw.request(WRITE_ZEROES, PROTECTED_BYTES, 1),
        raw.request(TRIM, PROTECTED_BYTES, MIB),
        raw.request(FLUSH),
    ]
)
transmissions = st.builds(
    list.__add__, st.lists(sound_requests), st.lists(sound_requests | headers | st.binary(max_size=40))
)
options = st.builds(raw.option, st.integers(0, 12), st.binary(max_size=10))


def test_no_stream_harms_another_client(make_loop):
    @settings(derandomize=True, database=None, deadline=None, max_examples=250)
    @given(st.lists(options, max_size=2), transmissions, st.booleans())
    def play(negotiation, transmission, waits_for_replies):
        with served.connect(negotiate=False) as client, suppress(ConnectionError):
            assert client.receive(18) == raw.GREETING
            client.send(b"".join([raw.CLIENT_FLAGS, *negotiation, raw.go(), *transmission]))
            if waits_for_replies:
                client.socket.shutdown(socket.SHUT_WR)
                client.receive_rest()
        assert bystander.call(READ, PROTECTED_BYTES - 4, 4) == (0, b"mine")

    with Harness(make_loop, size_bytes=2 * MIB) as served:
        served.export.max_delay_seconds = 0.001
        bystander = served.connect()
        assert bystander.call(WRITE, PROTECTED_BYTES - 4, 4, payload=b"mine") == (0, b"")
        play()
        assert {call[0] for call in served.export.calls} == {"read", "write", "trim", "zero", "flush"}
