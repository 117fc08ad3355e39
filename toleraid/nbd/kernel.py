"""The kernel's NBD client, driven over generic netlink. Failures raise OSError.

A device has one connection and a request timeout of zero. In drivers/block/nbd.c that is the one
setting under which a slow server never loses its socket, and so never gets a request twice. The
block layer's timer still runs, and resends a request only once its socket has been replaced.

The driver has 128 tags for reads and writes together, and sends requests in order. So reads pass stalled
writes only while writes leave some tags free, and the server has room for all of them. The one fixed
limit on writes alone is mq-deadline's `async_depth`, which counts every request but a read.
"""

import errno
import os
import socket
import struct
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pyroute2 import netlink

from .limits import KERNEL_WRITE_BYTES

BLOCK_BYTES = 4096
SYS_BLOCK = Path("/sys/block")

_CONNECT, _DISCONNECT, _RECONFIGURE = 1, 2, 3
_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
_LONGEST_REPLY_BYTES = 1 << 16
_RESEND_MILLISECONDS = 5000
_USUAL_QUEUE = {"io_timeout": 30_000, "max_sectors_kb": 128}
_SCHEDULER_TAGS = 256
_SHORT_STRIPE_BYTES = 1 << 20
_LONGEST_REQUEST_BYTES = 4 << 20


class NoDriverError(OSError):
    """The nbd module is not loaded."""


class _Message(netlink.genlmsg):  # type: ignore[misc]
    """The attributes of linux/nbd-netlink.h, in the order of their numbers."""

    nla_map = (
        ("UNSPECIFIED", "none"),
        ("INDEX", "uint32"),
        ("SIZE_BYTES", "uint64"),
        ("BLOCK_SIZE_BYTES", "uint64"),
        ("TIMEOUT", "uint64"),
        ("SERVER_FLAGS", "uint64"),
        ("CLIENT_FLAGS", "uint64"),
        ("SOCKETS", "sockets"),
        ("DEAD_CONN_TIMEOUT", "uint64"),
        ("DEVICE_LIST", "hex"),
        ("BACKEND_IDENTIFIER", "asciiz"),
    )

    class sockets(netlink.nla):  # type: ignore[misc]
        nla_map = (("UNSPECIFIED", "none"), ("ITEM", "item"))

        class item(netlink.nla):  # type: ignore[misc]
            nla_map = (("UNSPECIFIED", "none"), ("FD", "uint32"))


class Driver:
    """pyroute2 packs the messages. Its sockets would bring an event loop, so a plain one carries them."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_GENERIC)
        try:
            reply = self._call(
                netlink.ctrlmsg, netlink.GENL_ID_CTRL, netlink.CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_NAME="nbd"
            )
        except OSError as error:
            self._socket.close()
            raise NoDriverError(*error.args) if error.errno == errno.ENOENT else error from None
        self._family = reply.get_attr("CTRL_ATTR_FAMILY_ID")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def connect(
        self,
        link: socket.socket,
        size_bytes: int,
        flags: int,
        backend: str,
        patience_seconds: int,
        sector_bytes: int = BLOCK_BYTES,
    ) -> int:
        """Returns the N of a free /dev/nbdN. Without a link, its requests wait `patience_seconds`."""
        reply = self._call(
            _Message,
            self._family,
            _CONNECT,
            SIZE_BYTES=size_bytes,
            BLOCK_SIZE_BYTES=sector_bytes,
            TIMEOUT=0,
            SERVER_FLAGS=flags,
            SOCKETS=_only(link),
            DEAD_CONN_TIMEOUT=patience_seconds,
            BACKEND_IDENTIFIER=backend,
        )
        return int(reply.get_attr("INDEX"))

    def offer(
        self, index: int, backend: str, link: socket.socket, patience_seconds: int | None = None
    ) -> None:
        """The kernel takes the link only if it has found its own dead, and does not say whether it did."""
        patience = {} if patience_seconds is None else {"DEAD_CONN_TIMEOUT": patience_seconds}
        self._call(
            _Message,
            self._family,
            _RECONFIGURE,
            INDEX=index,
            SOCKETS=_only(link),
            BACKEND_IDENTIFIER=backend,
            **patience,
        )

    def resize(self, index: int, backend: str, size_bytes: int) -> None:
        self._call(
            _Message,
            self._family,
            _RECONFIGURE,
            INDEX=index,
            SIZE_BYTES=size_bytes,
            BACKEND_IDENTIFIER=backend,
        )

    def disconnect(self, index: int) -> None:
        """Fails the requests still waiting. The device is free again once nobody has it open."""
        self._call(_Message, self._family, _DISCONNECT, INDEX=index)
        _set_queue(index, _USUAL_QUEUE)  # The next user of this number would inherit ours.
        _limit_writes(index, _SCHEDULER_TAGS)

    def _call(self, kind: Any, family: int, command: int, **attributes: object) -> Any:
        """Returns the message that comes before the acknowledgement, if one does."""
        request = kind()
        request["cmd"], request["version"] = command, 1
        request["attrs"] = list(attributes.items())
        request["header"]["type"] = family
        request["header"]["flags"] = netlink.NLM_F_REQUEST | netlink.NLM_F_ACK
        request.encode()
        self._socket.send(request.data)
        reply = None
        while True:
            data = self._socket.recv(_LONGEST_REPLY_BYTES)
            if _HEADER.unpack_from(data)[1] == netlink.NLMSG_ERROR:
                (result,) = struct.unpack_from("=i", data, _HEADER.size)
                if result:
                    raise OSError(-result, os.strerror(-result))
                return reply
            reply = kind(data)
            reply.decode()


def _only(link: socket.socket) -> dict[str, object]:
    return {"attrs": [("ITEM", {"attrs": [("FD", link.fileno())]})]}


def backends() -> dict[int, str]:
    """What each connected device was told to call its server."""
    found = {}
    for file in SYS_BLOCK.glob("nbd*/backend"):
        with suppress(OSError):  # It was disconnected just now.
            found[int(file.parent.name.removeprefix("nbd"))] = file.read_text(errors="replace").rstrip("\n")
    return found


def tune(index: int, stripe_bytes: int) -> None:
    # Left at 128 KiB, no request would cover a whole stripe. Longer ones would leave too few in flight.
    request_bytes = min(max(_SHORT_STRIPE_BYTES // stripe_bytes, 1) * stripe_bytes, _LONGEST_REQUEST_BYTES)
    settings = {
        "scheduler": "mq-deadline",
        "nr_requests": _SCHEDULER_TAGS,
        # The wait before lost requests are resent, which netlink cannot shorten with a timeout of zero.
        "io_timeout": _RESEND_MILLISECONDS,
        "max_sectors_kb": request_bytes >> 10,
    }
    _set_queue(index, settings)
    # The server's buffers come in powers of two. The kernel would round the number up to a multiple of 4.
    _limit_writes(index, KERNEL_WRITE_BYTES >> (request_bytes - 1).bit_length())


def announce(index: int) -> None:
    """The kernel's own event can reach udev before `backend` has appeared, or before it has gone."""
    with suppress(OSError):
        (SYS_BLOCK / f"nbd{index}/uevent").write_text("change")


def _limit_writes(index: int, most: int) -> None:
    queue = SYS_BLOCK / f"nbd{index}/queue"
    for file in queue / "iosched/async_depth", queue / "async_depth":  # The second on the newest kernels.
        with suppress(OSError):
            # A kernel that starts from three quarters counts in another unit, and warns of any lower value.
            if int(file.read_text()) != _SCHEDULER_TAGS * 3 // 4:
                file.write_text(str(most))


def _set_queue(index: int, settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        with suppress(OSError):  # A read-only /sys costs only speed.
            (SYS_BLOCK / f"nbd{index}/queue/{name}").write_text(str(value))
