"""Where the runs go: the operator's array, or temporary ones."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random

from toleraid.bench.fio import Job
from toleraid.bench.harness import LocalArray
from toleraid.bench.preflight import check_overwritable, check_room, least_member_bytes
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size
from toleraid.ondisk import Consistency

from .plan import Plan, Shape
from .served import Emulation, Served, uninterrupted

_MIB = 1 << 20
_MOST_ZERO_SHARE = 0.05


@dataclass(frozen=True)
class About:
    name: str | None
    """None if it is temporary."""
    members: int
    consistency: str
    latency_seconds: float | None
    width: int | None = None
    """Emulated on every drive of a temporary array."""


class Target(ABC):
    about: About

    @abstractmethod
    def check(self, plan: Plan) -> list[str]:
        """Raises OperatorError if the plan cannot be run. Returns what would make it mislead."""

    @contextmanager
    def prepared(self, plan: Plan) -> Iterator[None]:
        """Lasts for all the runs."""
        yield

    @abstractmethod
    def serving(self, shape: Shape) -> AbstractContextManager[Served]:
        """One array at a time."""

    @abstractmethod
    def emulation(self, member: str) -> Emulation:
        """As it is between runs."""


class Existing(Target):
    def __init__(self, array: Served) -> None:
        self._array = array
        self.about = About(
            array.location.name, array.found["data"] + array.found["parity"], array.found["consistency"], None
        )

    def check(self, plan: Plan) -> list[str]:
        status, name = self._array.found, self.about.name
        if plan.span_bytes > status["size_bytes"]:
            raise UsageError(f"--size: array {name} has only {format_size(status['size_bytes'])}.")
        if status["state"] == "failed":
            raise OperatorError(f"Array {name} has failed, and nothing was changed. See toleraid status.")
        if plan.slowdown > 1 and not status["daemon"]["emulated"]:
            raise OperatorError(
                f"--slowdown needs array {name} to be served with --emulate. Nothing was changed."
            )
        if plan.pattern.writes:
            check_overwritable(self._array.location, status)
        cautions = []
        if status["state"] != "clean":
            cautions.append(f"The array is {status['state']}, so these are not its usual figures.")
        if plan.pattern.reads:
            zeros = self._array.zero_share(plan.span_bytes, Random(plan.seed))
            if zeros > _MOST_ZERO_SHARE:
                cautions.append(
                    f"{zeros:.0%} of sampled blocks are zeros. Reading what was never written may touch no "
                    "drive, which flatters the figures. Fill the array, or keep to its data with --size."
                )
        return cautions

    @contextmanager
    def serving(self, shape: Shape) -> Iterator[Served]:
        yield self._array

    def emulation(self, member: str) -> Emulation:
        return self._array.emulation(member)


class Temporary(Target):
    """An array of each shape, on files."""

    def __init__(
        self,
        folder: Path,
        members: int,
        consistency: Consistency,
        latency_seconds: float,
        width: int | None = None,
    ) -> None:
        self._emulation: Message = {"latency": latency_seconds} | ({"width": width} if width else {})
        self.about = About(None, members, consistency.value, latency_seconds, width)
        self._parent = folder
        self._arrays: dict[Shape, LocalArray] = {}

    def check(self, plan: Plan) -> list[str]:
        members = self.about.members
        for chunk_bytes in plan.chunks_bytes:
            for parity in plan.parities:
                least_member_bytes(members, parity, chunk_bytes, 0)  # Even if no sweep draws it.
        check_room(self._parent, sum(members * self._member_bytes(plan, shape) for shape in _shapes(plan)))
        return []

    @contextmanager
    def prepared(self, plan: Plan) -> Iterator[None]:
        try:
            folder = Path(tempfile.mkdtemp(prefix="toleraid-bench-", dir=self._parent))
        except OSError as error:
            raise OperatorError(
                f"Cannot make a temporary array in {self._parent}: {error.strerror}. Choose another --folder."
            ) from None
        try:
            for number, shape in enumerate(_shapes(plan)):
                self._arrays[shape] = self._make(
                    LocalArray(folder, self.about.members, f"a{number}"), plan, shape
                )
            yield
        finally:
            with uninterrupted():
                shutil.rmtree(folder)

    @contextmanager
    def serving(self, shape: Shape) -> Iterator[Served]:
        with self._arrays[shape].serving("--emulate") as array:
            array.emulate(None, **self._emulation)
            yield Served(locate(str(array.config)))

    def emulation(self, member: str) -> Emulation:
        return Emulation(own={}, effective=self._emulation)

    def _make(self, array: LocalArray, plan: Plan, shape: Shape) -> LocalArray:
        flags = f"--chunk={shape.chunk_bytes}", f"--parity={shape.parity}"
        array.create(
            *flags, "--consistency", self.about.consistency, size=str(self._member_bytes(plan, shape))
        )
        # What was never written is read without touching a drive.
        fill = Job("write", _MIB, 4, span_bytes=_whole_mib(plan.span_bytes), options=["--refill_buffers"])
        with array.serving():
            served = Served(locate(str(array.config)))
            served.run(fill)
            served.settle()
        return array

    def _member_bytes(self, plan: Plan, shape: Shape) -> int:
        return least_member_bytes(
            self.about.members, shape.parity, shape.chunk_bytes, _whole_mib(plan.span_bytes)
        )


def _shapes(plan: Plan) -> list[Shape]:
    return list(dict.fromkeys(case.shape for case in plan.cases()))


def _whole_mib(size_bytes: int) -> int:
    return -(-size_bytes // _MIB) * _MIB
