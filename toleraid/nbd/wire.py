"""The numbers and layouts of the NBD protocol.

Plain integers rather than enums, which cost more to compare on every request.
"""

import errno
from struct import Struct
from typing import Final

MAX_PAYLOAD_BYTES: Final = 32 << 20
MAX_NAME_BYTES: Final = 4096

# Negotiation

GREETING: Final = Struct(">QQH")  # GREETING_MAGIC, OPTION_MAGIC, handshake flags
CLIENT_FLAGS: Final = Struct(">I")
OPTION: Final = Struct(">QII")  # magic, option, length
OPTION_REPLY: Final = Struct(">QIII")  # magic, option, reply type, length
EXPORT_NAME_REPLY: Final = Struct(">QH")  # size, transmission flags
EXPORT_INFO: Final = Struct(">HQH")  # INFO_EXPORT, size, transmission flags
BLOCK_SIZE_INFO: Final = Struct(">HIII")  # INFO_BLOCK_SIZE, minimum, preferred, maximum

GREETING_MAGIC: Final = int.from_bytes(b"NBDMAGIC")
OPTION_MAGIC: Final = int.from_bytes(b"IHAVEOPT")
OPTION_REPLY_MAGIC: Final = 0x0003E889045565A9

FIXED_NEWSTYLE: Final = 1 << 0
NO_ZEROES: Final = 1 << 1

OPT_EXPORT_NAME: Final = 1
OPT_ABORT: Final = 2
OPT_LIST: Final = 3
OPT_INFO: Final = 6
OPT_GO: Final = 7
OPT_STRUCTURED_REPLY: Final = 8
OPT_LIST_META_CONTEXT: Final = 9
OPT_SET_META_CONTEXT: Final = 10
# Our own: the client sends again, on a later connection, whatever this one leaves unanswered.
OPT_RESENDS: Final = int.from_bytes(b"trRS")

REP_ACK: Final = 1
REP_SERVER: Final = 2
REP_INFO: Final = 3
REP_META_CONTEXT: Final = 4
REP_ERROR: Final = 1 << 31
REP_UNSUPPORTED: Final = REP_ERROR + 1
REP_INVALID: Final = REP_ERROR + 3
REP_UNKNOWN_EXPORT: Final = REP_ERROR + 6

INFO_EXPORT: Final = 0
INFO_NAME: Final = 1
INFO_BLOCK_SIZE: Final = 3

ALLOCATION_CONTEXT: Final = b"base:allocation"
ALLOCATION_ID: Final = 1

HAS_FLAGS: Final = 1 << 0
READ_ONLY: Final = 1 << 1
SEND_FLUSH: Final = 1 << 2
SEND_FUA: Final = 1 << 3
SEND_TRIM: Final = 1 << 5
SEND_WRITE_ZEROES: Final = 1 << 6
SEND_DF: Final = 1 << 7
CAN_MULTI_CONN: Final = 1 << 8

# Transmission

REQUEST: Final = Struct(">IHHQQI")  # magic, flags, command, cookie, offset, length
SIMPLE_REPLY: Final = Struct(">IIQ")  # magic, error, cookie
DATA_CHUNK: Final = Struct(">IHHQIQ")  # magic, flags, type, cookie, length, offset
STATUS_CHUNK: Final = Struct(">IHHQII")  # magic, flags, type, cookie, length, context id
EXTENT: Final = Struct(">II")  # length, status
ERROR_CHUNK: Final = Struct(">IHHQIIH")  # magic, flags, type, cookie, length, error, length of text

REQUEST_MAGIC: Final = 0x25609513
SIMPLE_REPLY_MAGIC: Final = 0x67446698
CHUNK_MAGIC: Final = 0x668E33EF

READ: Final = 0
WRITE: Final = 1
DISCONNECT: Final = 2
FLUSH: Final = 3
TRIM: Final = 4
WRITE_ZEROES: Final = 6
BLOCK_STATUS: Final = 7

FUA: Final = 1 << 0
NO_HOLE: Final = 1 << 1
DONT_FRAGMENT: Final = 1 << 2
ONE_EXTENT: Final = 1 << 3

HOLE_OF_ZEROS: Final = 0b11

CHUNK_DONE: Final = 1 << 0
CHUNK_OFFSET_DATA: Final = 1
CHUNK_BLOCK_STATUS: Final = 5
CHUNK_ERROR: Final = 0x8001

# The protocol fixes its own error numbers; errno differs between architectures.
WIRE_EIO: Final = 5
ERRNO_FROM_WIRE: Final = {
    1: errno.EPERM,
    WIRE_EIO: errno.EIO,
    12: errno.ENOMEM,
    22: errno.EINVAL,
    28: errno.ENOSPC,
    75: errno.EOVERFLOW,
    108: errno.ESHUTDOWN,
}
WIRE_FROM_ERRNO: Final = {number: code for code, number in ERRNO_FROM_WIRE.items()} | {
    0: 0,
    errno.EROFS: 1,
    errno.EDQUOT: 28,
    errno.EFBIG: 28,
}


class ProtocolError(Exception):
    """The client sent something after which its stream cannot be followed."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason} ({detail})")
        self.reason = reason
