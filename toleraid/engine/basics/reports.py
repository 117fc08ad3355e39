"""What the engine tells the operator. The field names are the keys of `--json` output."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from toleraid.ondisk import SECTOR_BYTES

Level = Literal["info", "warning", "error"]
Report = Callable[[Level, str], None]
"""Takes one line for the log. Must not block."""

ArrayState = Literal["clean", "syncing", "degraded", "recovering", "failed", "stopped"]
MemberState = Literal["active", "rebuilding", "lagging", "missing", "failed", "spare"]
Work = Literal["initialise", "resync", "rebuild", "check", "scrub"]
Limit = Literal["rate_limit", "clients", "member", "drives", "processor"]


class ArrayError(Exception):
    """A refusal. The message names the cause, says whether data is safe, and what to do."""


@dataclass
class MemberStatus:
    slot: int | None
    """None for a spare. A slot appears twice while its member is being replaced."""
    path: str | None
    """Where it is, or was last seen. None for an empty slot."""
    state: MemberState
    uuid: str | None = None
    reason: str | None = None
    """Why it is lagging, missing or failed."""
    slow: bool = False
    read_errors: int = 0
    repaired_sectors: int = 0
    hedges: int = 0
    """Reads that went to other members because this one was late or suspect."""
    stale_bytes: int = 0
    """Rows it should hold and does not, because they could not be rebuilt or written."""
    remedy: str | None = None
    """What to do about a drive that is there, and was left out."""


@dataclass
class Progress:
    work: Work
    done_bytes: int
    total_bytes: int
    """Of each member."""
    bytes_per_second: float
    seconds_left: float | None
    limited_by: Limit | None = None
    """What has been holding the work back lately."""
    limiting_member: str | None = None
    """The path, if that is one member."""


@dataclass
class ScrubResult:
    """Counts rows of 4 KiB sectors."""

    repair: bool
    finished: bool = False
    cancelled: bool = False
    checked_bytes: int = 0
    mismatches: int = 0
    repaired: int = 0
    unattributed: int = 0
    """Mismatches that cannot be laid on a member, which are left as they are."""
    unreadable: int = 0
    """Rows with too few readable shards."""
    unchecked_bytes: int = 0
    """Rows that had no redundancy to check against."""
    wrong_members: dict[str, int] = field(default_factory=dict)
    unattributed_offsets: list[int] = field(default_factory=list)
    """Where in the array the first few of those rows' stripes begin."""


@dataclass
class Counters:
    """Since the daemon started."""

    reads: int = 0
    read_bytes: int = 0
    writes: int = 0
    write_bytes: int = 0
    hedges: int = 0
    hedges_won: int = 0
    extra_read_bytes: int = 0
    """Asked of members for hedging and reconstruction, less what was removed or never asked for."""
    removed_sub_requests: int = 0
    assisted_reads: int = 0
    """Runs of rows read in the system-assisted mode: one for most requests."""
    assisted_retries: int = 0
    """Those of them that had to be read again, with retries on."""
    missed_sectors: int = 0
    """Given up on by drives whose retries were off."""
    staged_writes: int = 0
    """Acknowledged before they were in place. A write counts once for each stripe that it touches."""
    write_hedges: int = 0
    """Writes that were going in place, and were copied to the stage because they were late."""
    copy_hedges: int = 0
    """Times that a copy went to further members, because one of the first was late."""


@dataclass
class StageStatus:
    enabled: bool
    """False if the config turns it off, too few members are left, or their file system is nearly full."""
    capacity_bytes: int = 0
    used_bytes: int = 0
    """Of the capacity. A copy counts until enough members have recorded that it is in place."""
    writes: int = 0
    """Acknowledged, and not yet in place."""
    write_bytes: int = 0
    oldest_seconds: float = 0.0
    """The age of the oldest of those."""
    kept_bytes: int = 0
    """Those of them that the members have refused. They are safe, and are tried again."""


@dataclass
class Damage:
    """Bytes of the array."""

    kind: Literal["lost", "disputed"]
    offset: int
    length: int


@dataclass
class Status:
    state: ArrayState
    uuid: str
    name: str
    size_bytes: int
    data: int
    parity: int
    chunk_bytes: int
    layout: str
    expansion: int
    consistency: str
    members: list[MemberStatus]
    redundancy: int
    """How many more members can be lost. Negative once too many are."""
    used_bytes: int | None = None
    """Those that are not blank. None for a stopped array."""
    undiscarded_bytes: int = 0
    """Bytes of the array that were trimmed, and that some drive has yet to be told of."""
    reduced_redundancy_bytes: int = 0
    """Bytes of the array that some slot holds no good shard of."""
    unchecked_bytes: int = 0
    """Bytes of an adopted array whose parity is still as md left it. Reads of them are not hedged."""
    growable_bytes: int = 0
    """What `grow` would add."""
    sector_bytes: int = SECTOR_BYTES
    """The logical sector of its kernel device."""
    disputed_bytes: int = 0
    """Bytes of the array among which shards were found to disagree. Only a scrub clears them."""
    lost_bytes: int = 0
    """Bytes of the array among which blocks give I/O errors, until they are written again."""
    damage: list[Damage] = field(default_factory=list)
    """The first few ranges of both kinds."""
    can_start: bool | None = None
    """Of a stopped array: whether a plain `serve` would start it. If not, `note` says why."""
    read_only: bool = False
    policy: str | None = None
    note: str | None = None
    """What is wrong or being waited for, if anything."""
    progress: Progress | None = None
    scrub: ScrubResult | None = None
    """The running scrub, or the last one."""
    stage: StageStatus | None = None
    """None for a stopped array, and in bitmap mode."""
    counters: Counters = field(default_factory=Counters)
