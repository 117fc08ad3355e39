"""What a status means to the operator: is the data safe, which drives are in trouble, what to do next."""

import shlex
from collections.abc import Iterator

from ..common.messages import Message
from ..common.text import counted, format_size

_OUT = ("failed", "missing")


def is_damaged(report: Message) -> bool:
    """A daemon of an earlier release does not say."""
    return bool(report.get("lost_bytes") or report.get("disputed_bytes"))


def has_room_to_grow(report: Message) -> bool:
    """More than drives of one nominal size differ by."""
    return bool(100 * report.get("growable_bytes", 0) >= report["size_bytes"])


def condition(report: Message) -> str:
    """The state, unless that would sound better than it is."""
    return (
        "damaged" if is_damaged(report) and report["state"] in ("clean", "syncing") else str(report["state"])
    )


def headline(report: Message) -> str:
    return f"{report['name']} is {condition(report)}: {describe_safety(report)}."


def describe_safety(report: Message) -> str:
    lost, disputed = report.get("lost_bytes"), report.get("disputed_bytes")
    facts = [
        lost and f"up to {format_size(lost)} is lost, and gives I/O errors",
        disputed and f"up to {format_size(disputed)} disagrees with its parity, and may be wrong",
        _describe_redundancy(report),
    ]
    return "; ".join(filter(None, facts))


def _describe_redundancy(report: Message) -> str:
    spare = report["redundancy"]
    if spare < 0 and report["state"] == "degraded":
        return f"it is {counted(-spare, 'member')} short, and serves only what is left"
    if spare < 0:
        return f"it needs {counted(-spare, 'more member')} before it can be read"
    if report["state"] == "failed":
        return "requests give I/O errors"
    if report.get("can_start") is False:
        return "it cannot start as it is"
    lose = f"it can lose {counted(spare, 'member')}" if spare else "no further member can be lost"
    has_holes = any(m["stale_bytes"] and m["state"] == "active" for m in report["members"])
    if has_holes or (report.get("reduced_redundancy_bytes") and spare == report["parity"]):
        return f"{lose}, but some of it has less redundancy than that"
    if is_damaged(report):
        return lose
    if report.get("unchecked_bytes"):
        return f"{lose}, and parity is only as good as md left it until it has been checked"
    return f"{lose} and keep all data" if spare else f"all data is readable, but {lose}"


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
    if report.get("can_start") is False and not any(
        member["reason"] == "was not found" for member in members
    ):
        return  # The note has the way forward.
    if report["redundancy"] < 0 and report["state"] == "degraded":
        yield f"Copy off what is left. To see what is not: {command('damage')}"
    if report["redundancy"] < 0 or report["state"] == "failed" or report.get("can_start") is False:
        yield "Check the cables, enclosure and controller, and reconnect the drives. Overwrite none of them."
        return
    if report.get("lost_bytes"):
        if any(member["state"] in _OUT and member["slot"] is not None for member in members):
            yield "A drive that is out may still hold what is lost. Try to add it back before you reuse it."
        yield f"See what is lost, and how to find the files to restore: {command('damage')}"
    if report["state"] == "stopped":
        yield f"Start it: {command('serve')}"
        return
    if report["read_only"] and (report["state"] == "degraded" or is_damaged(report)):
        yield "Copy off what you cannot lose. To mend it, serve it without --read-only."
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
        elif member.get("remedy") and member["slot"] not in covered:
            yield member["remedy"]
            yield f"Or replace the drive in slot {member['slot']}: {command('replace', name, 'NEW_DRIVE')}"
        elif state in _OUT and member["slot"] not in covered:
            yield f"Replace the drive in slot {member['slot']}: {command('replace', name, 'NEW_DRIVE')}"
            yield f"Or, if it was only unplugged, reconnect it: {command('add', name)}"
        elif state not in _OUT and _trouble(member) and not replacing:
            yield f"If slot {member['slot']} keeps giving trouble: {command('replace', name, 'NEW_DRIVE')}"
    finished = scrub and scrub["finished"]
    if finished and scrub["unattributed"]:
        yield f"Restore what the scrub could not mend, then scrub again. To see what: {command('damage')}"
    elif finished and scrub["mismatches"] > scrub["repaired"] and not scrub["repair"]:
        yield f"Mend what the scrub found: {command('scrub', '--repair')}"
    elif report.get("disputed_bytes") and (finished or not scrub or scrub.get("cancelled")):
        yield f"Find the rows that disagree, and mend them: {command('scrub', '--repair', '--wait')}"
    if report["state"] in ("recovering", "syncing"):
        yield f"It is usable meanwhile. To follow the work: {command('wait')}"
    elif has_room_to_grow(report) and not report["read_only"]:
        yield f"Take up the room that every member now has: {command('grow')}"
