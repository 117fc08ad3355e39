"""Snapshots of an array that exists only on paper, on a clock that the test turns."""

import copy
import csv
import socket
from dataclasses import asdict
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from toleraid.drives.latencies import latencies_by_kind, summaries
from toleraid.engine import MemberStatus, Status

START = 1_800_000_000  # 2027-01-15T08:00:00Z


class Feed:
    def __init__(self, monitor, members=6, uuid="array-uuid"):
        self.monitor = monitor
        statuses = [MemberStatus(slot, f"/disk{slot}", "active", f"uuid{slot}") for slot in range(members)]
        status = Status(
            "clean", uuid, "tank", 1 << 30, members - 2, 2, 65536, "rotating", 1, "journal", statuses, 2
        )
        self.snapshot = asdict(status) | {"time": START, "connections": 1, "request_errors": 0}
        self.snapshot |= {"policy": "adaptive", "latencies": latencies_by_kind()}
        self.members = self.snapshot["members"]
        for member in self.members:
            member |= {"drive": None, "waiting": 0, "in_flight": 0, "latencies": latencies_by_kind()}
        self.push(0)

    def complete(self, *milliseconds, kind="read", count=20):
        """A latency for each member in turn, or None for one that does nothing."""
        for member, ms in zip(self.members, milliseconds, strict=False):
            for _ in range(count if ms else 0):
                member["latencies"][kind].record(ms / 1000, 4096)
        return self

    def push(self, seconds=1):
        self.snapshot["time"] += seconds
        snapshot = copy.deepcopy(self.snapshot)
        for source in snapshot, *snapshot["members"]:
            source["latencies"] = summaries(source["latencies"])
        self.monitor.update(snapshot)

    def idle(self, seconds):
        for _ in range(seconds):
            self.push()

    def slowdowns(self):
        return [m["slowdown"] and round(m["slowdown"], 2) for m in self.monitor.recent()["members"]]


def values(page, name, **labels):
    return [
        sample.value
        for family in text_string_to_metric_families(page.decode())
        for sample in family.samples
        if sample.name == f"toleraid_{name}" and labels.items() <= sample.labels.items()
    ]


def rows(history):
    files = sorted(history.glob("latency-*.csv"))
    return [row for file in files for row in csv.DictReader(file.read_text().splitlines())]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()


def get(address, path="/metrics"):
    """Not by urllib, which would follow a proxy setting."""
    connection = HTTPConnection(*address, timeout=60)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()
