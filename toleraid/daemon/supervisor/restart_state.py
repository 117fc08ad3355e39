"""What an engine wants its successor to know, kept for the next daemon while the array is attached.

A mounted file system has seen all that the engine has, and outlives the daemon. Nothing outlives a reboot.
"""

import zlib
from contextlib import suppress
from uuid import UUID

from ..attach import kernel_device
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message, decode, encode

_CHECKSUM_BYTES = 9


class RestartStateFile:
    """Never raises: the array runs on without it."""

    def __init__(self, location: Location, array: UUID) -> None:
        self._identity = kernel_device.ArrayIdentity.of(location, str(array))
        self._path = kernel_device.RUN_FOLDER / f"{array}-{self._identity.origin}.restart"
        self._saved: Message | None = None
        self._failing = False

    def load(self) -> Message:
        try:
            if not self._is_attached():
                self._remove()
                return {}
            content = self._path.read_bytes()
            line = content[_CHECKSUM_BYTES:]
            if content == _sealed(line):
                return decode(line)
            reason = "it is damaged"
        except FileNotFoundError:
            return {}
        except OSError as error:
            reason = str(error.strerror)
        log(
            "warning",
            f"Cannot read {self._path}: {reason}. The array starts from what its members say, which may be "
            "older than a mounted file system expects. If any member is missing, unmount and check it.",
        )
        return {}

    def save(self, state: Message) -> None:
        """To be called often, since the array may be attached at any time."""
        if not state or state == self._saved:
            return
        try:
            if not self._is_attached():
                if self._saved:
                    self._remove()
                return
            draft = self._path.with_suffix(".new")
            draft.write_bytes(_sealed(encode(state)))
            draft.replace(self._path)
            self._saved, self._failing = state, False
        except OSError as error:
            if not self._failing:
                log(
                    "warning",
                    f"Cannot write {self._path}: {error.strerror}. Data is safe, but a restarted daemon "
                    "would not notice members that are out of date. Make that folder writable.",
                )
            self._failing = True

    def _is_attached(self) -> bool:
        return any(device.identity == self._identity for device in kernel_device.devices())

    def _remove(self) -> None:
        self._saved = None
        with suppress(OSError):
            self._path.unlink()


def _sealed(line: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(line), line)
