"""Moving bytes: event loops, buffers, open drives, member queues and the layers over a drive."""

from ._pool import Pool
from .device import (
    OUT_OF_SPACE,
    ROTATIONAL,
    ZEROS,
    Completion,
    Device,
    Fault,
    Handle,
    Kind,
    Op,
    recovery_seconds,
)
from .emulation.device import Behaviour, EmulatedDevice, Pattern
from .guard import GuardedDevice
from .latencies import LATENCY_BOUNDS_SECONDS, Latencies, latencies_by_kind, summaries
from .loop import Callback, Loop, SystemLoop, Timer, VirtualLoop
from .merging import MergingDevice
from .opening import DriveError, open_drive
from .overlay import OverlayDevice
from .polling import Polling
from .queue import MemberQueue, Priority, SubRequest
from .ring import RingLoop
from .share import LEAST_FRACTION
from .threads import ThreadLoop

__all__ = [
    "LATENCY_BOUNDS_SECONDS",
    "LEAST_FRACTION",
    "OUT_OF_SPACE",
    "ROTATIONAL",
    "ZEROS",
    "Behaviour",
    "Callback",
    "Completion",
    "Device",
    "DriveError",
    "EmulatedDevice",
    "Fault",
    "GuardedDevice",
    "Handle",
    "Kind",
    "Latencies",
    "Loop",
    "MemberQueue",
    "MergingDevice",
    "Op",
    "OverlayDevice",
    "Pattern",
    "Polling",
    "Pool",
    "Priority",
    "RingLoop",
    "SubRequest",
    "SystemLoop",
    "ThreadLoop",
    "Timer",
    "VirtualLoop",
    "latencies_by_kind",
    "open_drive",
    "recovery_seconds",
    "summaries",
]
