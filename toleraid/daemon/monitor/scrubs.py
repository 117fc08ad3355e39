"""When the array was last scrubbed, and what that left wrong. The engine forgets both when it stops."""

import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..common.messages import Message

_FILE_NAME = "scrub.json"


@dataclass(frozen=True)
class ScrubRecord:
    uuid: str
    first_served: float
    """What an array that was never scrubbed is overdue from."""
    finished: float = 0.0
    bad_rows: int = 0

    def after(self, result: Message, now: float) -> "ScrubRecord":
        bad_rows = result["mismatches"] - result["repaired"] + result["unreadable"]
        return replace(self, finished=now, bad_rows=bad_rows)


def newly_finished(before: Message | None, now: Message | None) -> bool:
    """One that had no parity to check anything against does not count."""
    if not now or not now["finished"] or now == before:
        return False
    return bool(now["checked_bytes"] or now["unreadable"] or not now["unchecked_bytes"])


def load_record(folder: Path, uuid: str) -> ScrubRecord | None:
    """None also for a damaged file, or one left by an earlier array of the same name."""
    try:
        kept = json.loads((folder / _FILE_NAME).read_bytes())
        record = ScrubRecord(
            kept["uuid"], float(kept["first_served"]), float(kept["finished"]), int(kept["bad_rows"])
        )
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None
    return record if record.uuid == uuid else None


def save_record(folder: Path, record: ScrubRecord) -> None:
    """Raises OSError."""
    draft = folder / f"{_FILE_NAME}.new"
    with draft.open("w") as file:
        print(json.dumps(asdict(record)), file=file, flush=True)
        os.fsync(file.fileno())
    draft.replace(folder / _FILE_NAME)
