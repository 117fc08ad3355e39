from toleraid.daemon.control import NotServingError, request
from toleraid.daemon.errors import OperatorError
from toleraid.daemon.location import Location, locate
from toleraid.daemon.messages import Message
from toleraid.daemon.text import format_duration, format_size

from .arguments import Array, Json
from .output import describe_shape, print_fields, print_json, print_table, say
from .scrub import describe_scrub

_ANSWER_SECONDS = 60.0


def status(array: Array, as_json: Json = False) -> None:
    """Show the state of an array and its members."""
    location = locate(array)
    try:
        report = request(location, "status", timeout=_ANSWER_SECONDS)
    except NotServingError:
        report = _read_from_members(location)
    if as_json:
        print_json(report)
    else:
        print_status(report)


def wait(array: Array, as_json: Json = False) -> None:
    """Wait until no sync, rebuild or catch-up is left.

    Exits 1 if the array stays degraded.
    """
    report = request(locate(array), "wait")
    if as_json:
        print_json(report)
    if report["state"] in ("degraded", "failed"):
        advice = report["note"] or "See toleraid status, and add or replace a drive."
        raise OperatorError(
            f"Array {report['name']} stays {report['state']}: {_redundancy(report)}. {advice}"
        )
    if not as_json:
        say(f"Array {report['name']} is {report['state']}.")


def print_status(report: Message) -> None:
    daemon = report["daemon"]
    print_fields(
        [
            ("Array", report["name"]),
            ("State", report["state"]),
            ("Note", report["note"]),
            ("Redundancy", _redundancy(report)),
            ("Progress", report["progress"] and _progress(report["progress"])),
            ("Scrub", report["scrub"] and describe_scrub(report["scrub"])),
            (
                "Size",
                f"{format_size(report['size_bytes'])} ({describe_shape(report)}, {report['consistency']})",
            ),
            (
                "Serving",
                daemon and " and ".join(daemon["uris"]) + (", read-only" if report["read_only"] else ""),
            ),
            ("Reads", daemon and _reads(report)),
            ("Emulation", "on: members may be slowed on purpose" if daemon and daemon["emulated"] else None),
        ]
    )
    print()
    print_table(
        ["Slot", "State", "Path", "Notes"],
        (
            ["-" if m["slot"] is None else m["slot"], m["state"], m["path"] or "-", _notes(m)]
            for m in report["members"]
        ),
    )


def _read_from_members(location: Location) -> Message:
    from dataclasses import asdict

    from toleraid.daemon.offline import status_from_members

    return {**asdict(status_from_members(location)), "daemon": None}


def _redundancy(report: Message) -> str:
    spare = report["redundancy"]
    if spare < 0:
        return f"{-spare} too few members are left to read it"
    if spare == 0:
        return "all data is readable, but no further member can be lost"
    return f"it can lose {spare} member{'s' if spare > 1 else ''} and keep all data"


def _progress(progress: Message) -> str:
    done, total = progress["done_bytes"], progress["total_bytes"]
    text = f"{progress['work']} {done / max(total, 1):.1%} of {format_size(total)}"
    text += f" at {format_size(progress['bytes_per_second'])}/s"
    left = progress["seconds_left"]
    return text if left is None else f"{text}, {format_duration(left)} left"


def _reads(report: Message) -> str:
    counters = report["counters"]
    extra = counters["extra_read_bytes"] / max(counters["read_bytes"], 1)
    return (
        f"{report['policy']}: {counters['reads']} served, {counters['hedges']} hedged, "
        f"{counters['hedges_won']} hedges won, {extra:.1%} extra bytes"
    )


def _notes(member: Message) -> str:
    notes = [
        member["reason"],
        member["slow"] and "slow",
        member["read_errors"] and f"{member['read_errors']} read errors",
        member["repaired_sectors"] and f"{member['repaired_sectors']} sectors repaired",
        member["stale_bytes"] and f"{format_size(member['stale_bytes'])} stale",
    ]
    return ", ".join(filter(None, notes))
