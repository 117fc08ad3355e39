import struct
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nbd import raw
from tests.nbd.raw import ACK, CLIENT_FLAGS, GO, INFO, LIST, REP_INFO, go, option, option_replies
from toleraid.nbd.negotiation import GREETING, Negotiation, Outcome
from toleraid.nbd.wire import ProtocolError

SIZE = 5 << 32
WRITABLE_FLAGS = 0b1_0110_1101


def begin(read_only=False):
    return Negotiation(SimpleNamespace(size_bytes=SIZE, read_only=read_only), "array")


def export_info(flags):
    return struct.pack(">HQH", 0, SIZE, flags)


def test_the_greeting_offers_fixed_newstyle_and_no_zeroes():
    assert GREETING == raw.GREETING


def test_a_whole_negotiation_is_the_same_however_it_is_split():
    stream = CLIENT_FLAGS + option(11) + option(raw.STRUCTURED_REPLY) + option(LIST)
    stream += go(b"array", number=INFO) + go(wanted=[3, 1, 2, 999]) + b"first request"
    with_df = export_info(WRITABLE_FLAGS | 1 << 7)
    expected = [
        (11, raw.UNSUP, b""),
        (raw.STRUCTURED_REPLY, ACK, b""),
        (LIST, raw.SERVER, b"\0\0\0\5array"),
        (LIST, ACK, b""),
        (INFO, REP_INFO, with_df),
        (INFO, ACK, b""),
        (GO, REP_INFO, with_df),
        (GO, REP_INFO, b"\0\1array"),
        (GO, REP_INFO, struct.pack(">HIII", 3, 1, 4096, 32 << 20)),
        (GO, ACK, b""),
    ]
    splits = [[stream[:at], stream[at:]] for at in range(len(stream))]
    for pieces in [*splits, [bytes([byte]) for byte in stream]]:
        negotiation = begin()
        assert option_replies(b"".join(map(negotiation.feed, pieces))) == expected
        assert negotiation.outcome is Outcome.TRANSMIT
        assert negotiation.structured_replies
        assert negotiation.unread == b"first request"


@pytest.mark.parametrize(("client_flags", "padding"), [(0, 124), (1, 124), (3, 0)])
@pytest.mark.parametrize("name", [b"", b"array"])
def test_export_name_pads_unless_asked_not_to(name, client_flags, padding):
    negotiation = begin()
    answer = negotiation.feed(client_flags.to_bytes(4) + option(raw.EXPORT_NAME, name))
    assert answer == struct.pack(">QH", SIZE, WRITABLE_FLAGS) + bytes(padding)
    assert negotiation.outcome is Outcome.TRANSMIT


def test_a_read_only_export_offers_no_changes():
    assert option_replies(begin(read_only=True).feed(CLIENT_FLAGS + go()))[0][2] == export_info(0b1_0000_1111)


def test_abort_is_acknowledged_and_ends_it():
    negotiation = begin()
    answers = negotiation.feed(CLIENT_FLAGS + option(raw.ABORT, b"ignored") + go())
    assert option_replies(answers) == [(raw.ABORT, ACK, b"")]
    assert negotiation.outcome is Outcome.ABORT


@pytest.mark.parametrize(
    ("sent", "error"),
    [
        (option(raw.STARTTLS), raw.UNSUP),
        (option(9, b"a context query"), raw.INVALID),
        (option(LIST, b"x"), raw.INVALID),
        (option(raw.STRUCTURED_REPLY, b"x"), raw.INVALID),
        (option(GO), raw.INVALID),
        (option(GO, bytes(5)), raw.INVALID),
        (option(GO, bytes(7)), raw.INVALID),
        (option(GO, b"\xff\xff\xff\xff\0\0"), raw.INVALID),
        (option(INFO, b"\0\0\0\0\0\2\0\3"), raw.INVALID),
        (go(b"another"), raw.UNKNOWN),
        (go(b"\xff\0", number=INFO), raw.UNKNOWN),
    ],
)
def test_a_refused_option_leaves_the_negotiation_going(sent, error):
    negotiation = begin()
    assert [kind for _, kind, _ in option_replies(negotiation.feed(CLIENT_FLAGS + sent))] == [error]
    assert negotiation.outcome is None
    assert option_replies(negotiation.feed(go()))[0] == (GO, REP_INFO, export_info(WRITABLE_FLAGS))


@pytest.mark.parametrize(
    "stream",
    [
        b"GET / HTTP/1.1\r\n",
        b"\0\0\0\7",
        CLIENT_FLAGS + bytes(16),
        CLIENT_FLAGS + b"IHAVEOPT" + struct.pack(">II", GO, 0xFFFFFFFF),
        CLIENT_FLAGS + option(raw.EXPORT_NAME, b"another"),
    ],
)
def test_what_cannot_be_answered_is_a_protocol_error(stream):
    with pytest.raises(ProtocolError):
        begin().feed(stream)


options = st.one_of(
    st.builds(option, st.integers(2, 12), st.binary(max_size=12)),
    st.builds(go, st.sampled_from([b"", b"array", b"x"]), st.lists(st.integers(0, 5)), st.integers(6, 7)),
    st.binary(max_size=20),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(options), st.integers(1, 40))
def test_any_options_get_well_formed_replies_or_a_protocol_error(sent, step):
    def play(step):
        negotiation = begin()
        try:
            answers = [negotiation.feed(stream[at : at + step]) for at in range(0, len(stream), step)]
        except ProtocolError as error:
            return str(error)
        return option_replies(b"".join(answers)), negotiation.outcome, negotiation.unread

    stream = CLIENT_FLAGS + b"".join(sent)
    assert play(step) == play(len(stream))


def contexts(number, *queries, name=b"", count=None):
    strings = b"".join(len(query).to_bytes(4) + query for query in queries)
    return option(number, len(name).to_bytes(4) + name + (count or len(queries)).to_bytes(4) + strings)


ALLOCATION = b"base:allocation"


@pytest.mark.parametrize(
    ("asked", "replies", "selected"),
    [
        (contexts(9), [(4, b"\0\0\0\0" + ALLOCATION), ACK], True),
        (contexts(9, b"base:"), [(4, b"\0\0\0\0" + ALLOCATION), ACK], True),
        (contexts(9, b"qemu:dirty-bitmap:x"), [ACK], True),
        (contexts(10, b"other:", ALLOCATION, name=b"array"), [(4, b"\0\0\0\1" + ALLOCATION), ACK], True),
        (contexts(10), [ACK], False),
        (contexts(10, b"base:"), [ACK], False),
        (contexts(10, ALLOCATION, name=b"x"), [raw.UNKNOWN], False),
        (contexts(10, ALLOCATION, count=2), [raw.INVALID], False),
        (option(10, b"\0\0\0\0"), [raw.INVALID], False),
        (option(10, b"\0\0\0\0\0\0\0\1\xff\xff\xff\xff"), [raw.INVALID], False),
    ],
)
def test_contexts_are_listed_and_each_selection_replaces_the_last(asked, replies, selected):
    negotiation = begin()
    assert option_replies(negotiation.feed(CLIENT_FLAGS + contexts(10, ALLOCATION)))[0][1] == raw.INVALID
    negotiation.feed(option(raw.STRUCTURED_REPLY) + contexts(10, ALLOCATION))
    got = [(kind, data) if kind == 4 else kind for _, kind, data in option_replies(negotiation.feed(asked))]
    assert (got, negotiation.block_status) == (replies, selected)
