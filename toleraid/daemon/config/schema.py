"""What a config file may say. docs/reference/config.md lists the same keys."""

import os
from collections.abc import Callable
from difflib import get_close_matches
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from uuid import UUID

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from toleraid.drives import Behaviour, Pattern
from toleraid.engine import Settings
from toleraid.policy import Policy, ReadSettings

from ..common.errors import OperatorError
from ..common.location import Location
from ..common.text import parse_address, parse_duration, parse_size
from .file import read_tables

_DEFAULTS = Settings()
_UNCHANGED = Behaviour()
_YEAR_SECONDS = 365 * 86400


def _from_text(parse: Callable[[str], object]) -> BeforeValidator:
    def convert(value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("true and false mean nothing here")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(convert)


def _address_or_off(value: object) -> tuple[str, int] | None:
    return None if str(value).strip().lower() in ("off", "false") else parse_address(str(value))


def _check_path(path: str) -> str:
    if not path or "\0" in path:
        raise ValueError(f"{path!r} is not a path")
    return path


def _check_argument(word: str) -> str:
    return word and _check_path(word)


def _lone_program(text: str) -> tuple[str, ...]:
    if len(text.split()) > 1 and not os.path.exists(text):
        raise ValueError('no shell splits it, so give a list, such as ["/path/to/program", "argument"]')
    return (text,) if text else ()


_ANY_CASE = _from_text(lambda text: text.strip().lower())
Count = Annotated[int, _from_text(str.strip)]
Number = Annotated[float, _from_text(str.strip)]
Seconds = Annotated[float, Field(ge=0, le=_YEAR_SECONDS), _from_text(parse_duration)]
Bytes = Annotated[int, Field(ge=0), _from_text(parse_size)]
Address = Annotated[tuple[str, int] | None, BeforeValidator(_address_or_off)]
PathText = Annotated[str, AfterValidator(_check_path)]
ArgumentText = Annotated[str, AfterValidator(_check_argument)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ArrayTable(_Table):
    uuid: Annotated[UUID, _from_text(str.strip)]
    members: list[PathText] | None = None
    read_only: bool = _DEFAULTS.read_only
    force: bool = _DEFAULTS.force

    @model_validator(mode="after")
    def _need_somewhere_to_look(self) -> Self:
        if self.members == []:
            raise ValueError("members is empty; list where to look, or leave the key out to ask udev")
        return self


class ReadsTable(_Table):
    policy: Annotated[Policy, _ANY_CASE] = _DEFAULTS.reads.policy
    slowdown_threshold: Number = Field(default=_DEFAULTS.reads.slowdown_threshold, gt=1)
    slowdown_repeats: Count = Field(default=_DEFAULTS.reads.slowdown_repeats, ge=1)
    extra_reads: Count = Field(default=_DEFAULTS.reads.extra_reads, ge=1, le=4)
    hedge_floor: Seconds = _DEFAULTS.reads.hedge_floor_seconds

    def settings(self) -> ReadSettings:
        return ReadSettings(
            policy=self.policy,
            slowdown_threshold=self.slowdown_threshold,
            slowdown_repeats=self.slowdown_repeats,
            extra_reads=self.extra_reads,
            hedge_floor_seconds=self.hedge_floor,
        )


class WritesTable(_Table):
    stage: bool = _DEFAULTS.stage
    max_lagging: Count = Field(default=_DEFAULTS.max_lagging, ge=0, le=3)
    lag_threshold: Number = Field(default=_DEFAULTS.lag_threshold, ge=2)
    lag_after: Seconds = Field(default=_DEFAULTS.lag_after_seconds, ge=0.01)


class RecoveryTable(_Table):
    member_timeout: Seconds = Field(default=_DEFAULTS.member_timeout_seconds, gt=0)
    spare_delay: Seconds = _DEFAULTS.spare_delay_seconds
    rate_limit: Bytes = _DEFAULTS.background_bytes_per_second
    min_rate: Bytes = _DEFAULTS.least_background_bytes_per_second

    @property
    def outwaits_kernel(self) -> bool:
        """A timeout that the operator has chosen stands as it is."""
        return "member_timeout" not in self.model_fields_set


class AlertsTable(_Table):
    command: Annotated[tuple[ArgumentText, ...], _from_text(_lone_program)] = ()
    timeout: Seconds = Field(default=60.0, gt=0)


class NbdTable(_Table):
    socket: PathText | None = None
    tcp: Address = None
    allow_remote: bool = False

    @property
    def is_remote(self) -> bool:
        if self.tcp is None or self.tcp[0] == "localhost":
            return False
        try:
            return not ip_address(self.tcp[0]).is_loopback
        except ValueError:  # Any other name may resolve to anything.
            return True

    @model_validator(mode="after")
    def _need_consent(self) -> Self:
        if self.is_remote and not self.allow_remote:
            raise ValueError(
                "tcp is not a loopback address, and NBD has no login, so anyone who reaches it could "
                "read and overwrite the array; use 127.0.0.1, or set allow_remote = true"
            )
        return self


class IoTable(_Table):
    backend: Annotated[Literal["auto", "io_uring", "threads"], _ANY_CASE] = "auto"
    lock_memory: bool = True
    poll: Seconds = Field(default=0.0002, le=0.01)
    duration_limit: Count = Field(default=0, ge=0, le=7)


class MetricsTable(_Table):
    listen: Address = ("127.0.0.1", 9733)


class BehaviourTable(_Table):
    latency: Seconds = _UNCHANGED.latency_seconds
    bandwidth: Bytes = _UNCHANGED.bytes_per_second
    rpm: Count = Field(default=_UNCHANGED.rpm, ge=0, le=100_000)
    seek: Seconds = _UNCHANGED.seek_seconds
    slowdown: Number = Field(default=_UNCHANGED.slowdown, gt=0, le=1e6)
    pattern: Annotated[Pattern, _ANY_CASE] = _UNCHANGED.pattern
    stall_chance: Number = Field(default=_UNCHANGED.stall_chance, ge=0, le=1)
    stall: Seconds = _UNCHANGED.stall_seconds
    sector_failure: Number = Field(default=_UNCHANGED.sector_failure, ge=0, le=1)
    correlation: Number = Field(default=_UNCHANGED.correlation, ge=1)
    retry: Seconds = _UNCHANGED.retry_seconds
    fast_fail: bool = _UNCHANGED.fast_fail
    width: Count = Field(default=_UNCHANGED.width, ge=1)
    hung: bool = _UNCHANGED.hung

    def over(self, base: "BehaviourTable") -> "BehaviourTable":
        """`base`, with the keys that were spelled out here."""
        keys = self.model_fields_set & BehaviourTable.model_fields.keys()
        return base.model_copy(update={key: getattr(self, key) for key in keys})

    def behaviour(self) -> Behaviour:
        return Behaviour(
            latency_seconds=self.latency,
            bytes_per_second=self.bandwidth,
            rpm=self.rpm,
            seek_seconds=self.seek,
            slowdown=self.slowdown,
            pattern=self.pattern,
            stall_chance=self.stall_chance,
            stall_seconds=self.stall,
            sector_failure=self.sector_failure,
            correlation=self.correlation,
            retry_seconds=self.retry,
            fast_fail=self.fast_fail,
            width=self.width,
            hung=self.hung,
        )


class EmulationTable(BehaviourTable):
    members: dict[PathText, BehaviourTable] = {}


class Config(_Table):
    array: ArrayTable
    reads: ReadsTable = ReadsTable()
    writes: WritesTable = WritesTable()
    recovery: RecoveryTable = RecoveryTable()
    alerts: AlertsTable = AlertsTable()
    nbd: NbdTable = NbdTable()
    io: IoTable = IoTable()
    metrics: MetricsTable = MetricsTable()
    emulation: EmulationTable | None = None

    def settings(self) -> Settings:
        return Settings(
            reads=self.reads.settings(),
            stage=self.writes.stage,
            max_lagging=self.writes.max_lagging,
            lag_threshold=self.writes.lag_threshold,
            lag_after_seconds=self.writes.lag_after,
            member_timeout_seconds=self.recovery.member_timeout,
            outwait_kernel=self.recovery.outwaits_kernel,
            spare_delay_seconds=self.recovery.spare_delay,
            background_bytes_per_second=self.recovery.rate_limit,
            least_background_bytes_per_second=self.recovery.min_rate,
            read_only=self.array.read_only,
            force=self.array.force,
        )


TABLES: dict[str, type[_Table]] = {
    "array": ArrayTable,
    "reads": ReadsTable,
    "writes": WritesTable,
    "recovery": RecoveryTable,
    "alerts": AlertsTable,
    "nbd": NbdTable,
    "io": IoTable,
    "metrics": MetricsTable,
    "emulation": EmulationTable,
}

Overrides = dict[str, dict[str, object]]
"""Keys from the command line, by table."""

T = TypeVar("T", bound=_Table)


def load_config(location: Location, overrides: Overrides | None = None) -> Config:
    tables = read_tables(location)
    for name, keys in (overrides or {}).items():
        if isinstance(table := tables.setdefault(name, {}), dict):
            table.update(keys)
    return validated(Config, tables, source=str(location.config))


def validated(table: type[T], values: object, source: str) -> T:
    try:
        return table.model_validate(values)
    except ValidationError as error:
        problems = " ".join(_explain(problem) for problem in error.errors())
        raise OperatorError(f"In {source}: {problems} Nothing was changed.") from None


def beside_config(location: Location, path: str) -> Path:
    """A relative path in a config starts from the config's folder, wherever the daemon was started."""
    return location.config.parent / os.path.expanduser(path)


def alert_command(location: Location, alerts: AlertsTable) -> list[str]:
    """A bare name is looked for on the PATH."""
    command = list(alerts.command)
    return (
        [str(beside_config(location, command[0])), *command[1:]] if command and "/" in command[0] else command
    )


def _explain(problem: Any) -> str:
    key = ".".join(map(str, problem["loc"]))
    match problem["type"]:
        case "extra_forbidden":
            return f"{key} is not a known key{_likely_key(problem['loc'])}"
        case "missing":
            return f"{key} is missing."
        case "model_type" | "dict_type":
            return f"{key} should be a table, written [{key}]."
        case "value_error":
            return f"{key}: {problem['ctx']['error']}."
    return f"{key} {problem['msg'].removeprefix('Input ')}, not {problem['input']!r}."


def _likely_key(place: tuple[str, ...]) -> str:
    typed = place[-1].lower().replace("-", "_")
    neighbours = list(TABLES[place[0]].model_fields if place[1:] and place[0] in TABLES else TABLES)
    homes = [name for name, table in TABLES.items() if typed in table.model_fields]
    if homes and typed not in neighbours:
        return f"; it belongs under [{homes[0]}]."
    if close := get_close_matches(typed, neighbours, n=1):
        return f"; did you mean {close[0]}?"
    return f"; the known ones are {', '.join(neighbours)}."
