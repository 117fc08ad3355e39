"""An array's status, fetched and put into words. Needs no typer."""

from toleraid.daemon.common.control_client import NotServingError, request
from toleraid.daemon.common.location import Location, locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_duration, format_size
from toleraid.daemon.monitor.verdict import condition, describe_safety, has_room_to_grow, next_steps, troubles

from .output import describe_shape, print_fields, print_json, print_line, print_table

_ANSWER_SECONDS = 60.0
_PLACES_SHOWN = 3
_LIMITS = {
    "rate_limit": "rate_limit in the config",
    "clients": "clients, who come first. min_rate in the config gives this work more",
    "member": "{member}, which is slower than the others",
    "drives": "the speed of the drives",
    "processor": "the processor",
}


def show_status(array: str, as_json: bool) -> None:
    report = fetch_status(locate(array))
    if as_json:
        print_json(report)
    else:
        print_status(report, array)


def fetch_status(location: Location) -> Message:
    try:
        report: Message = request(location, "status", timeout=_ANSWER_SECONDS)
    except NotServingError:
        return _read_from_members(location)
    return report


def print_status(report: Message, array: str) -> None:
    """The verdict and what to do come first, for whoever reads no further."""
    daemon, state = report["daemon"], condition(report)
    print_line((report["name"], "bold"), " is ", (state, state), f": {describe_safety(report)}.")
    for trouble in troubles(report):
        print_line((trouble, "warning"))
    if report["note"]:
        print_line(report["note"])
    for index, step in enumerate(next_steps(report, array)):
        print_line(("      " if index else "Next: ", "bold"), step)
    print()
    print_fields(
        [
            ("Lost", _first_damage(report, "lost")),
            ("Disputed", _first_damage(report, "disputed")),
            ("Reduced", _reduced(report)),
            ("Progress", report["progress"] and describe_progress(report["progress"])),
            ("Limited by", report["progress"] and _limit(report["progress"])),
            ("Scrub", report["scrub"] and describe_scrub(report["scrub"])),
            (
                "Size",
                f"{format_size(report['size_bytes'])} ({describe_shape(report)}, {report['consistency']})",
            ),
            ("In use", _in_use(report)),
            ("Discarding", _discarding(report)),
            ("Unchecked", _unchecked(report)),
            ("Can grow", f"by {format_size(report['growable_bytes'])}" if has_room_to_grow(report) else None),
            (
                "Serving",
                daemon and " and ".join(daemon["uris"]) + (", read-only" if report["read_only"] else ""),
            ),
            ("Reads", daemon and _reads(report)),
            ("Stage", _stage(report)),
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


def _first_damage(report: Message, kind: str) -> str | None:
    found = [damage for damage in report.get("damage", ()) if damage["kind"] == kind]
    places = [
        f"{format_size(damage['length'])} at byte {damage['offset']}" for damage in found[:_PLACES_SHOWN]
    ]
    return ", ".join(places + ["and more"] * (len(found) > _PLACES_SHOWN)) or None


def _in_use(report: Message) -> str | None:
    used = report.get("used_bytes")  # A daemon of an earlier release does not say.
    return None if used is None else f"{format_size(used)} ({used / report['size_bytes']:.0%})"


def _discarding(report: Message) -> str | None:
    size = report.get("undiscarded_bytes")
    return f"{format_size(size)} that was trimmed, when the drives have time" if size else None


def _limit(progress: Message) -> str | None:
    words = _LIMITS.get(progress.get("limited_by", ""))  # A daemon of an earlier release does not say.
    return words and words.format(member=progress["limiting_member"])


def _unchecked(report: Message) -> str | None:
    if not (size := report.get("unchecked_bytes")):
        return None
    is_any_out = any(m["slot"] is not None and m["state"] != "active" for m in report["members"])
    waits = ". The check waits until every member is active" * is_any_out
    return f"{format_size(size)} has the parity that md left, and is read without hedging{waits}"


def _read_from_members(location: Location) -> Message:
    from dataclasses import asdict

    from toleraid.daemon.storage.offline import status_from_members

    return {**asdict(status_from_members(location)), "daemon": None}


def describe_scrub(result: Message) -> str:
    wrong = ", ".join(f"{rows} on {member}" for member, rows in result["wrong_members"].items())
    findings = [
        f"{format_size(result['checked_bytes'])} checked",
        f"{result['mismatches']} mismatched rows" + (f" ({wrong})" if wrong else ""),
        result["repaired"] and f"{result['repaired']} repaired",
        result["unattributed"] and f"{result['unattributed']} not traced to a member",
        result["unreadable"] and f"{result['unreadable']} unreadable",
        result["unchecked_bytes"] and f"{format_size(result['unchecked_bytes'])} with no parity to check",
    ]
    ending = "finished" if result["finished"] else "cancelled" if result.get("cancelled") else "so far"
    return f"{ending}: {', '.join(filter(None, findings))}"


def _reduced(report: Message) -> str | None:
    if not (size := report["reduced_redundancy_bytes"]):
        return None
    return (
        f"{format_size(size)} ({size / report['size_bytes']:.1%} of the array) has less than full redundancy"
    )


def describe_progress(progress: Message) -> str:
    done, total = progress["done_bytes"], progress["total_bytes"]
    return (
        f"{progress['work']} {done / max(total, 1):.1%} of {format_size(total)} at {describe_pace(progress)}"
    )


def describe_pace(progress: Message) -> str:
    speed, left = f"{format_size(progress['bytes_per_second'])}/s", progress["seconds_left"]
    return speed if left is None else f"{speed}, {format_duration(left)} left"


def _reads(report: Message) -> str:
    counters = report["counters"]
    extra = counters["extra_read_bytes"] / max(counters["read_bytes"], 1)
    assisted = f"{counters['assisted_reads']} assisted, " if counters["assisted_reads"] else ""
    return (
        f"{report['policy']}: {counters['reads']} served, {assisted}{counters['hedges']} hedged, "
        f"{counters['hedges_won']} hedges won, {extra:.1%} extra bytes"
    )


def _stage(report: Message) -> str | None:
    if not (stage := report.get("stage")):  # The last release's daemon has no such key.
        return None
    if not stage["enabled"]:
        return describe_stage(stage)
    counters = report["counters"]
    hedges = counters["write_hedges"] + counters["copy_hedges"]
    return f"{describe_stage(stage)}; {counters['staged_writes']} staged, {hedges} hedges"


def describe_stage(stage: Message) -> str:
    """One that was just turned off may still hold writes."""
    used, capacity = format_size(stage["used_bytes"]), format_size(stage["capacity_bytes"])
    facts = [
        f"{used} of {capacity}" if stage["enabled"] else "off",
        stage["writes"] and f"{stage['writes']} pending, oldest {_age(stage['oldest_seconds'])}",
        stage["kept_bytes"] and f"{format_size(stage['kept_bytes'])} kept",
    ]
    return ", ".join(filter(None, facts))


def _age(seconds: float) -> str:
    return format_duration(round(seconds, 3))  # Or 0.9996 would show as 1e+03 ms.


def _notes(member: Message) -> str:
    notes = [
        member["reason"],
        member["slow"] and not member["reason"] and "slow",
        member["read_errors"] and f"{member['read_errors']} read errors",
        member["repaired_sectors"] and f"{member['repaired_sectors']} sectors repaired",
        member["stale_bytes"] and f"{format_size(member['stale_bytes'])} stale",
    ]
    return ", ".join(filter(None, notes))
