"""Fixed newstyle negotiation, server side: bytes in, bytes out, no system calls."""

from enum import Enum, auto

from . import wire
from .export import Export
from .wire import ProtocolError

# The export takes any alignment, and the kernel's client would ignore a stricter minimum anyway.
MINIMUM_BLOCK_BYTES = 1
PREFERRED_BLOCK_BYTES = 4096
MAX_OPTION_BYTES = 64 << 10

_HANDSHAKE_FLAGS = wire.FIXED_NEWSTYLE | wire.NO_ZEROES
_EXPORT_NAME_PADDING = bytes(124)
_BAD_LENGTHS = b"the lengths in this option do not add up"
_NO_SUCH_EXPORT = b"no such export; the empty name always works"

GREETING = wire.GREETING.pack(wire.GREETING_MAGIC, wire.OPTION_MAGIC, _HANDSHAKE_FLAGS)


class Outcome(Enum):
    TRANSMIT = auto()
    ABORT = auto()


class Negotiation:
    """Send GREETING, then whatever `feed` returns, until there is an outcome."""

    def __init__(self, export: Export, name: str) -> None:
        self.outcome: Outcome | None = None
        self.structured_replies = False
        self.block_status = False
        self.resends = False
        self.unread = bytearray()
        """Once there is an outcome, what the client sent after its last option."""
        self._export = export
        self._name = name.encode()
        self._client_flags: int | None = None

    def feed(self, data: bytes) -> bytes:
        """Returns the answers to the options that `data` completes. Raises ProtocolError."""
        self.unread += data
        if self._client_flags is None and not self._take_client_flags():
            return b""
        answers = []
        while self.outcome is None and (option := self._take_option()):
            answers.append(self._answer(*option))
        return b"".join(answers)

    def _take_client_flags(self) -> bool:
        if len(self.unread) < wire.CLIENT_FLAGS.size:
            return False
        (flags,) = wire.CLIENT_FLAGS.unpack_from(self.unread)
        if flags & ~_HANDSHAKE_FLAGS:
            raise ProtocolError("it does not speak NBD", f"handshake flags {flags:#x}")
        del self.unread[: wire.CLIENT_FLAGS.size]
        self._client_flags = flags
        return True

    def _take_option(self) -> tuple[int, bytes] | None:
        if len(self.unread) < wire.OPTION.size:
            return None
        magic, option, length = wire.OPTION.unpack_from(self.unread)
        if magic != wire.OPTION_MAGIC:
            raise ProtocolError("it does not speak NBD", f"option magic {magic:#x}")
        if length > MAX_OPTION_BYTES:
            raise ProtocolError("it sent an oversized option", f"{length} bytes")
        end = wire.OPTION.size + length
        if len(self.unread) < end:
            return None
        data = bytes(self.unread[wire.OPTION.size : end])
        del self.unread[:end]
        return option, data

    def _answer(self, option: int, data: bytes) -> bytes:
        match option:
            case wire.OPT_EXPORT_NAME:
                return self._answer_export_name(data)
            case wire.OPT_INFO | wire.OPT_GO:
                return self._answer_info(option, data)
            case wire.OPT_LIST_META_CONTEXT | wire.OPT_SET_META_CONTEXT:
                return self._answer_contexts(option, data)
            case wire.OPT_ABORT:
                self.outcome = Outcome.ABORT
                return _reply(option, wire.REP_ACK)
            case wire.OPT_LIST | wire.OPT_STRUCTURED_REPLY | wire.OPT_RESENDS if data:
                return _reply(option, wire.REP_INVALID, b"this option takes no data")
            case wire.OPT_LIST:
                entry = len(self._name).to_bytes(4) + self._name
                return _reply(option, wire.REP_SERVER, entry) + _reply(option, wire.REP_ACK)
            case wire.OPT_STRUCTURED_REPLY:
                self.structured_replies = True
                return _reply(option, wire.REP_ACK)
            case wire.OPT_RESENDS:
                self.resends = True
                return _reply(option, wire.REP_ACK)
        return _reply(option, wire.REP_UNSUPPORTED)

    def _answer_export_name(self, name: bytes) -> bytes:
        if name not in (b"", self._name):
            # This option has no way to refuse but to hang up.
            raise ProtocolError("it asked for an unknown export", repr(name[:64].decode(errors="replace")))
        assert self._client_flags is not None
        self.outcome = Outcome.TRANSMIT
        answer = wire.EXPORT_NAME_REPLY.pack(self._export.size_bytes, self._transmission_flags())
        return answer if self._client_flags & wire.NO_ZEROES else answer + _EXPORT_NAME_PADDING

    def _answer_info(self, option: int, data: bytes) -> bytes:
        name_end = 4 + int.from_bytes(data[:4])
        wanted_start = name_end + 2
        if len(data) != wanted_start + 2 * int.from_bytes(data[name_end:wanted_start]):
            return _reply(option, wire.REP_INVALID, _BAD_LENGTHS)
        if data[4:name_end] not in (b"", self._name):
            return _reply(option, wire.REP_UNKNOWN_EXPORT, _NO_SUCH_EXPORT)
        wanted = {int.from_bytes(data[at : at + 2]) for at in range(wanted_start, len(data), 2)}

        infos = [wire.EXPORT_INFO.pack(wire.INFO_EXPORT, self._export.size_bytes, self._transmission_flags())]
        if wire.INFO_NAME in wanted:
            infos.append(wire.INFO_NAME.to_bytes(2) + self._name)
        if wire.INFO_BLOCK_SIZE in wanted:
            sizes = MINIMUM_BLOCK_BYTES, PREFERRED_BLOCK_BYTES, wire.MAX_PAYLOAD_BYTES
            infos.append(wire.BLOCK_SIZE_INFO.pack(wire.INFO_BLOCK_SIZE, *sizes))
        if option == wire.OPT_GO:
            self.outcome = Outcome.TRANSMIT
        return b"".join(_reply(option, wire.REP_INFO, info) for info in infos) + _reply(option, wire.REP_ACK)

    def _answer_contexts(self, option: int, data: bytes) -> bytes:
        if selecting := option == wire.OPT_SET_META_CONTEXT:
            self.block_status = False  # Even if this one fails.
            if not self.structured_replies:
                return _reply(option, wire.REP_INVALID, b"ask for structured replies first")
        name_end = 4 + int.from_bytes(data[:4])
        if (queries := _counted_strings(data[name_end:])) is None:
            return _reply(option, wire.REP_INVALID, _BAD_LENGTHS)
        if data[4:name_end] not in (b"", self._name):
            return _reply(option, wire.REP_UNKNOWN_EXPORT, _NO_SUCH_EXPORT)
        if wire.ALLOCATION_CONTEXT not in queries and (selecting or (queries and b"base:" not in queries)):
            return _reply(option, wire.REP_ACK)
        self.block_status |= selecting
        context = (wire.ALLOCATION_ID if selecting else 0).to_bytes(4) + wire.ALLOCATION_CONTEXT
        return _reply(option, wire.REP_META_CONTEXT, context) + _reply(option, wire.REP_ACK)

    def _transmission_flags(self) -> int:
        flags = wire.HAS_FLAGS | wire.SEND_FLUSH | wire.SEND_FUA | wire.CAN_MULTI_CONN
        flags |= wire.READ_ONLY if self._export.read_only else wire.SEND_TRIM | wire.SEND_WRITE_ZEROES
        return flags | wire.SEND_DF if self.structured_replies else flags


def _counted_strings(data: bytes) -> list[bytes] | None:
    """A count, and that many strings, each after its length. None unless that is all of `data`."""
    strings, at = [], 4
    while at < len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4])
        strings.append(data[at + 4 : end])
        at = end
    return strings if at == len(data) and len(strings) == int.from_bytes(data[:4]) else None


def _reply(option: int, kind: int, data: bytes = b"") -> bytes:
    return wire.OPTION_REPLY.pack(wire.OPTION_REPLY_MAGIC, option, kind, len(data)) + data
