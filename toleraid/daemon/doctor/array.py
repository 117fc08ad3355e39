"""Whether an array is in good health, and would tell anyone if it were not."""

from collections.abc import Iterator

from ..common.messages import Message
from ..monitor.verdict import headline, is_damaged, next_steps
from .findings import Finding, Verdict


def check_array(status: Message, array: str, has_alerts: bool) -> Iterator[Finding]:
    """`array` is ARRAY as it was typed."""
    lacks_members = status["redundancy"] < status["parity"]
    verdict: Verdict = "ok"
    if status["state"] == "failed" or status.get("can_start") is False or is_damaged(status):
        verdict = "problem"
    elif lacks_members or status["reduced_redundancy_bytes"]:
        verdict = "problem" if lacks_members and status["state"] != "recovering" else "warning"
    if verdict == "ok":
        yield Finding("array", verdict, headline(status))
    else:
        detail = " ".join(filter(None, [headline(status), status["note"]]))
        yield Finding("array", verdict, detail, next(next_steps(status, array), None))
    if not has_alerts:
        detail = "No command runs when its health changes, so only Prometheus would tell."
        yield Finding("alerts", "note", detail, "Set `command` under [alerts] in the config.")


def check_member(member: Message) -> Iterator[Finding]:
    if member["state"] in ("failed", "missing", "lagging"):
        what = "spare" if member["slot"] is None else "member"
        detail = f"This {what} is {member['state']}" + (
            f": it {member['reason']}." if member["reason"] else "."
        )
        verdict: Verdict = "warning" if member["state"] == "lagging" else "problem"
        yield Finding("drive", verdict, detail, member.get("remedy") or "See toleraid status.")
