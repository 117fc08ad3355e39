from errno import EINVAL, ENOSPC, EOVERFLOW, EPERM
from itertools import chain, cycle, repeat
from random import Random
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nbd import raw
from tests.nbd.memory_export import MIB
from tests.nbd.raw import DF, DISC, FLUSH, FUA, NO_HOLE, READ, TRIM, WRITE, WRITE_ZEROES, request
from toleraid.nbd.requests import RequestParser
from toleraid.nbd.wire import ProtocolError

SIZE = 1 << 40


def make_parser(structured=False, read_only=False):
    return RequestParser(SimpleNamespace(size_bytes=SIZE, read_only=read_only), structured)


def parse(stream, steps=(1 << 30,), **keywords):
    """The complete requests in a stream that arrives in steps, each with its payload."""
    parser, events, rest, steps = make_parser(**keywords), [], memoryview(stream), cycle(steps)
    while rest:
        piece, count = rest[: next(steps)], 0
        for space in parser.space():
            part = piece[count : count + len(space)]
            space[: len(part)] = part
            count += len(part)
        assert count
        parser.received(count)
        rest = rest[count:]
        try:
            while parsed := parser.next_request():
                error, command, *_, length = parsed
                events.append((*parsed, bytearray(length if command == WRITE and not error else 0)))
                if events[-1][-1]:
                    parser.expect_payload(memoryview(events[-1][-1]))
        except ProtocolError:
            return [*events, "protocol error"]
    return events[:-1] if parser.missing_bytes else events


def test_a_stream_is_the_same_whole_bytewise_and_split_anywhere():
    disguised = request(READ, 0, 1) * 2
    stream = b"".join(
        [
            request(READ, 512, 4096, cookie=2**64 - 1),
            request(WRITE, 7, len(disguised), FUA, 2) + disguised,
            request(WRITE, SIZE, len(disguised), 0, 3) + disguised,
            request(WRITE, 0, 0, 0, 4),
            request(WRITE, 9, 1, 0, 5) + b"x",
            request(FLUSH, cookie=6),
            request(DISC),
        ]
    )
    expected = [
        (0, READ, 0, 2**64 - 1, 512, 4096, b""),
        (0, WRITE, FUA, 2, 7, 56, disguised),
        (ENOSPC, WRITE, 0, 3, SIZE, 56, b""),
        (EINVAL, WRITE, 0, 4, 0, 0, b""),
        (0, WRITE, 0, 5, 9, 1, b"x"),
        (0, FLUSH, 0, 6, 0, 0, b""),
        (0, DISC, 0, 0, 0, 0, b""),
    ]
    for step in range(1, len(stream) + 1):
        assert parse(stream, [step]) == expected
        assert parse(stream, chain([step], repeat(len(stream)))) == expected


@pytest.mark.parametrize("seed", range(5))
def test_payloads_of_any_size_survive_any_arrival(seed):
    random = Random(seed)
    payloads = [random.randbytes(random.choice([1, 4096, 65535, 65536, 131044, 300_000])) for _ in range(30)]
    stream = b"".join(request(WRITE, 0, len(payload)) + payload for payload in payloads)
    steps = [random.randint(1, 1 << random.randrange(20)) for _ in range(50)]
    assert [event[-1] for event in parse(stream, steps)] == payloads


def test_a_run_of_large_payloads_is_received_in_place():
    parser, payload = make_parser(), memoryview(bytearray(MIB))
    parser.space()[0][:28] = request(WRITE, 0, MIB)
    parser.received(28)
    assert parser.next_request()
    assert not parser.expect_payload(payload)
    first, second = parser.space()
    assert (first.obj, len(first), len(second)) == (payload.obj, MIB, 28)


def test_a_refused_write_is_not_reported_before_its_payload_has_passed():
    assert parse(request(WRITE, SIZE, 10) + bytes(9)) == []


@pytest.mark.parametrize(
    ("command", "offset", "length", "flags", "terms", "error"),
    [
        (READ, SIZE - 1, 1, FUA, {}, 0),
        (READ, 0, 32 * MIB, 0, {}, 0),
        (READ, SIZE - 1, 2, 0, {}, EINVAL),
        (READ, 2**64 - 1, 2, 0, {}, EINVAL),
        (READ, 0, 0, 0, {}, EINVAL),
        (READ, 0, 32 * MIB + 1, 0, {}, EINVAL),
        (READ, 0, 32 * MIB + 1, 0, {"structured": True}, EOVERFLOW),
        (READ, 0, 1, DF, {}, EINVAL),
        (READ, 0, 1, DF, {"structured": True}, 0),
        (READ, 0, 1, 0, {"read_only": True}, 0),
        (WRITE, SIZE - 1, 1, FUA, {}, 0),
        (WRITE, SIZE - 1, 2, 0, {}, ENOSPC),
        (WRITE, 0, 1, NO_HOLE, {}, EINVAL),
        (WRITE, 0, 32 * MIB + 1, 0, {}, EINVAL),
        (WRITE, 0, 1, 0, {"read_only": True}, EPERM),
        (FLUSH, 0, 0, FUA, {"read_only": True}, 0),
        (FLUSH, 0, 1, 0, {}, EINVAL),
        (TRIM, 0, 2**32 - 1, FUA, {}, 0),
        (TRIM, SIZE, 1, 0, {}, EINVAL),
        (TRIM, 0, 0, 0, {}, EINVAL),
        (TRIM, 0, 1, 0, {"read_only": True}, EPERM),
        (WRITE_ZEROES, 0, 2**32 - 1, FUA | NO_HOLE, {}, 0),
        (WRITE_ZEROES, SIZE, 1, 0, {}, ENOSPC),
        (WRITE_ZEROES, 0, 1, raw.FAST_ZERO, {}, EINVAL),
        (WRITE_ZEROES, 0, 1, 0, {"read_only": True}, EPERM),
        (raw.CACHE, 0, 1, 0, {}, EINVAL),
        (raw.BLOCK_STATUS, 0, 1, 0, {"structured": True}, EINVAL),
        (0xFFFF, 0, 1, 0, {}, EINVAL),
    ],
)
def test_validation(command, offset, length, flags, terms, error):
    stream = request(command, offset, length, flags) + bytes(length if command == WRITE else 0)
    assert [event[0] for event in parse(stream, **terms)] == [error]


@pytest.mark.parametrize("header", [bytes(28), request(WRITE, 0, 2**32 - 1)])
def test_what_cannot_be_followed_is_a_protocol_error(header):
    assert parse(header) == ["protocol error"]


headers = st.builds(
    request,
    st.integers(0, 8),
    st.sampled_from([0, 1, SIZE - 40, SIZE, 2**64 - 1]),
    st.integers(0, 80) | st.sampled_from([MIB, 32 * MIB + 1, 2**32 - 1]),
    st.sampled_from([0, 0, 0, FUA, NO_HOLE, DF, 0x8000]),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.lists(headers | st.binary(max_size=60)), st.lists(st.integers(1, 99), min_size=1), st.booleans())
def test_any_stream_parses_alike_in_any_steps_and_only_sound_requests_pass(pieces, steps, read_only):
    stream = b"".join(pieces)
    events = parse(stream, steps, read_only=read_only)
    assert events == parse(stream, read_only=read_only)
    for _, command, _, _, offset, length, _ in (event for event in events if event[0] == 0):
        if command not in (FLUSH, DISC):
            assert offset < offset + length <= SIZE
            assert command == READ or not read_only
            assert command in (TRIM, WRITE_ZEROES) or length <= 32 * MIB
