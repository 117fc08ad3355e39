"""`attach` and `detach`: giving an array a kernel block device, and taking it away."""

import errno
import os
import shlex
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from toleraid.nbd import kernel

from ..common.clock import awake_seconds
from ..common.control_client import NotServingError, no_such_array, request
from ..common.errors import OperatorError
from ..common.location import Location
from .kernel_device import ArrayIdentity, Device, devices, find_device
from .kernel_link import ANSWER_SECONDS, Link, open_link

T = TypeVar("T")

DEFAULT_PATIENCE_SECONDS = 600

_BRIEF_USE_SECONDS = 2.0
_RELEASE_SECONDS = 10.0
_POLL_SECONDS = 0.2


def attach(location: Location, patience_seconds: int | None) -> Device:
    """Connects a device, or offers a link to the one that the array has. The caller sees to a keeper."""
    _require_root("attach", location)
    link = open_link(location)
    identity = ArrayIdentity.of(location, link.status["uuid"])
    with link.socket, open_driver() as driver, identity.locked():
        device = _existing(location, identity)
        try:
            if device:
                check_fit(device, link)
                offer(driver, device, link, patience_seconds)
            else:
                device = _connect(driver, identity, link, patience_seconds or DEFAULT_PATIENCE_SECONDS)
        except OSError as error:
            if device and error.errno == errno.EINVAL:
                raise OperatorError(
                    f"{device.node} was disconnected while in use, and is still {device.describe_use()}. "
                    "Unmount or close it, then attach again."
                ) from None
            raise _refusal(error) from None
        device.publish()
    return device


def offer(driver: kernel.Driver, device: Device, link: Link, patience_seconds: int | None = None) -> None:
    """The link comes first: on recent kernels, a new size waits for the requests in flight."""
    driver.offer(device.number, device.identity.backend, link.socket, patience_seconds)
    if link.size_bytes > device.size_bytes:
        driver.resize(device.number, device.identity.backend, link.size_bytes)


def detach(location: Location, force: bool) -> Device | None:
    """Returns the device that the array had."""
    _require_root("detach", location)
    if not (device := find_device(location)):
        if not location.config.exists():
            raise OperatorError(no_such_array(location))
        return None
    if force:
        disconnect(device, None)
    elif (claim := _within(_BRIEF_USE_SECONDS, device.claim)) is not None:
        flush_and_disconnect(location, device, claim)
    else:
        raise OperatorError(
            f"{device.identity.path} is {device.describe_use()}, so it stays attached. "
            "Unmount or close it first."
        )
    return device


def flush_and_disconnect(location: Location, device: Device, claim: int) -> None:
    """Closes `claim`, the descriptor that has kept others from mounting the device meanwhile."""
    try:
        # With no daemon a flush would only wait. The device's last user wrote out its cache on closing
        # it, and a daemon flushes the drives when it stops, or else when it next starts.
        if is_served(location):
            os.fsync(claim)
    except BaseException as error:
        os.close(claim)
        if not isinstance(error, OSError | OperatorError):
            raise
        reason = f"Flushing it failed: {error.strerror}." if isinstance(error, OSError) else error
        raise OperatorError(
            f"{device.identity.path} stays attached, and its latest writes may not survive a power cut. "
            f"{reason} See toleraid status, or detach with --force."
        ) from None
    disconnect(device, claim)


def disconnect(device: Device, claim: int | None) -> None:
    with open_driver() as driver, device.identity.locked():
        try:
            if device.is_connected():  # Or the number may be another's by now.
                driver.disconnect(device.number)
        except OSError as error:
            raise _refusal(error) from None
        finally:
            if claim is not None:
                os.close(claim)
        if claim is not None:  # udev may have it open a moment longer.
            _within(_RELEASE_SECONDS, lambda: None if device.is_connected() else True)
        device.withdraw()


def check_fit(device: Device, link: Link) -> None:
    """A file system that is mounted must find the same device when it goes on, if perhaps larger."""
    if link.status["uuid"] != device.identity.uuid:
        difference = f"another array, {link.status['uuid']}"
    elif link.size_bytes < device.size_bytes:
        difference = f"{link.size_bytes} bytes in place of {device.size_bytes}"
    elif link.read_only and not device.read_only:
        difference = "the array read-only"
    else:
        return
    raise OperatorError(
        f"The daemon now serves {difference}, so {device.node} was not connected to it and nothing was "
        "written. Serve the array as before, or detach it."
    )


def open_driver() -> kernel.Driver:
    with suppress(kernel.NoDriverError):
        return kernel.Driver()
    with suppress(OSError):
        subprocess.run(["modprobe", "nbd"], capture_output=True, check=False)
    try:
        return kernel.Driver()
    except kernel.NoDriverError:
        raise OperatorError(
            "The nbd module could not be loaded, so there is no block device. The array is unharmed. "
            "Run modprobe nbd, on the host if this is a container. If that finds no module, "
            "install a kernel that has it, such as Debian's own."
        ) from None


def is_served(location: Location) -> bool:
    try:
        request(location, "status", timeout=ANSWER_SECONDS)
    except NotServingError:
        return False
    return True


def _existing(location: Location, identity: ArrayIdentity) -> Device | None:
    for device in devices():
        if device.identity == identity:
            return device
        if device.identity.uuid == identity.uuid:
            raise OperatorError(
                f"Array {location.name} is already attached as {device.identity.path}, from another config "
                "file. Nothing was changed. Detach it by that file's path first."
            )
        if device.identity.name == identity.name:
            raise OperatorError(
                f"{identity.path} belongs to another array, {device.identity.uuid}. Nothing was changed. "
                "Detach that one, or rename this one's config file."
            )
    return None


def _connect(driver: kernel.Driver, identity: ArrayIdentity, link: Link, patience_seconds: int) -> Device:
    sector_bytes = link.status.get("sector_bytes", kernel.BLOCK_BYTES)  # An earlier release does not say.
    number = driver.connect(
        link.socket, link.size_bytes, link.flags, identity.backend, patience_seconds, sector_bytes
    )
    device = Device(number, identity)
    device.keeper_file.unlink(missing_ok=True)  # It dismisses the keeper of this number's last array.
    kernel.tune(number, link.status["data"] * link.status["chunk_bytes"])
    if not device.is_connected():
        driver.disconnect(number)
        raise OperatorError(
            "This kernel does not show which array an nbd device belongs to, so nothing was attached. "
            "It takes Linux 5.14 or later, with /sys mounted."
        )
    return device


def _require_root(command: str, location: Location) -> None:
    if os.geteuid() != 0:
        raise OperatorError(
            f"Only root can {command} a kernel device, and nothing was changed. "
            f"Run: sudo toleraid {command} {shlex.quote(_as_root_knows_it(location))}"
        )


def _as_root_knows_it(location: Location) -> str:
    """To root, a name means another folder."""
    return str(location.config) if location.config.exists() else location.argument


def _refusal(error: OSError) -> OperatorError:
    advice = "It takes CAP_SYS_ADMIN on the host." if error.errno == errno.EPERM else "See dmesg."
    return OperatorError(f"The kernel's nbd driver refused: {error.strerror}. Nothing was changed. {advice}")


def _within(seconds: float, attempt: Callable[[], T | None]) -> T | None:
    deadline = awake_seconds() + seconds
    while (result := attempt()) is None and awake_seconds() < deadline:
        time.sleep(_POLL_SECONDS)
    return result
