"""What a status means to the operator: is the data safe, which drives are in trouble, what to do next."""

import shlex
from collections.abc import Iterator

from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size

from .output import counted

_OUT = ("failed", "missing")


def describe_redundancy(report: Message) -> str:
    spare = report["redundancy"]
    if spare < 0:
        return f"it needs {counted(-spare, 'more member')} before it can be read"
    if report["state"] == "failed":
        return "requests give I/O errors"
    if disputed := report.get("disputed_bytes"):  # A daemon of an earlier release does not say.
        lose = f"it can lose {counted(spare, 'member')}" if spare else "no further member can be lost"
        return f"{lose}, but up to {format_size(disputed)} disagrees with its parity, and may be damaged"
    if spare == 0:
        return "all data is readable, but no further member can be lost"
    return f"it can lose {counted(spare, 'member')} and keep all data"


def troubles(report: Message) -> Iterator[str]:
    """A sentence for each member that needs attention, with what it takes to find its drive on a shelf."""
    for member in report["members"]:
        place = "A spare" if member["slot"] is None else f"Slot {member['slot']}"
        if not member["path"]:
            yield f"{place} is empty."
        elif trouble := _trouble(member):
            yield f"{place} {trouble}: {member['path']}{_label(member.get('drive'))}"


def _trouble(member: Message) -> str | None:
    if member["state"] == "failed":
        return "has failed"
    if member["state"] in ("missing", "lagging"):
        return f"is {member['state']}"
    if member["slow"]:
        return "is slow"
    return f"has had {counted(member['read_errors'], 'read error')}" if member["read_errors"] else None


def _label(drive: Message | None) -> str:
    words = [drive["model"], drive["serial"] and f"serial {drive['serial']}"] if drive else []
    return f" ({', '.join(filter(None, words))})" if any(words) else ""


def next_steps(report: Message, array: str) -> Iterator[str]:
    """Most urgent first. `array` is ARRAY as it was typed."""

    def command(name: str, *words: str) -> str:
        return shlex.join(["toleraid", name, array, *words])

    members, scrub = report["members"], report["scrub"]
    if report["redundancy"] < 0 or report["state"] == "failed":
        yield "Check the cables, enclosure and controller, and reconnect the drives. Overwrite none of them."
        return
    if report["state"] == "stopped":
        yield f"Start it: {command('serve')}"
        return
    if report["read_only"] and report["state"] == "degraded":
        yield "Serve it without --read-only to mend it."
        return
    covered = {member["slot"] for member in members if member["state"] not in _OUT}
    for member in members:
        path, state = member["path"], member["state"]
        # A dead drive's last path may be another member's by now.
        name = member["uuid"] if sum(other["path"] == path for other in members) > 1 else path
        replacing = any(other["slot"] == member["slot"] and other is not member for other in members)
        if not path:
            yield f"Fill slot {member['slot']}: {command('add', 'NEW_DRIVE')}"
        elif state in _OUT and member["slot"] is None:
            yield f"Forget the {state} drive: {command('remove', name)}"
        elif state in _OUT and member["slot"] not in covered:
            yield f"Replace the drive in slot {member['slot']}: {command('replace', name, 'NEW_DRIVE')}"
            yield f"Or, if it was only unplugged, reconnect it: {command('add', name)}"
        elif state not in _OUT and _trouble(member) and not replacing:
            yield f"If slot {member['slot']} keeps giving trouble: {command('replace', name, 'NEW_DRIVE')}"
    finished = scrub and scrub["finished"]
    if finished and (scrub["unreadable"] or scrub["unattributed"]):
        yield "Restore the rows that the scrub could not mend from a backup, then scrub again."
    elif finished and scrub["mismatches"] > scrub["repaired"] and not scrub["repair"]:
        yield f"Mend what the scrub found: {command('scrub', '--repair')}"
    elif report.get("disputed_bytes") and (finished or not scrub):
        yield f"Find the rows that disagree, and mend them: {command('scrub', '--repair', '--wait')}"
    if report["state"] in ("recovering", "syncing"):
        yield f"It is usable meanwhile. To follow the work: {command('wait')}"
