"""The shipped rules and dashboard, against promtool and a real Prometheus that scrapes the real daemon."""

import json
import re
import shutil
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path
from random import Random
from urllib.parse import urlencode

import pytest

from tests.monitor.feed import free_address, get, rows, values
from tests.system.tools import MIB, eventually, fill, tool
from toleraid.daemon.common.location import locate

MONITORING = Path(__file__).parents[2] / "monitoring"
RULES = MONITORING / "alerts.yml"


def test_every_rule_passes_a_test():
    tests = sorted(MONITORING.glob("*.test.yml"))
    assert tool("promtool", "test", "rules", *tests).count("SUCCESS") == len(tests)
    tested = {name for test in tests for name in re.findall(r"alertname: (\w+)", test.read_text())}
    assert tested == set(re.findall(r"alert: (\w+)", RULES.read_text()))


@pytest.fixture
def start_prometheus(folder, cleanup):
    if not (program := shutil.which("prometheus")):
        pytest.skip("needs prometheus, which scripts/test installs")

    def start(target):
        config = {
            "global": {"scrape_interval": "250ms", "evaluation_interval": "250ms"},
            "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": "toleraid", "static_configs": [{"targets": [target]}]}],
        }
        (folder / "prometheus.yml").write_text(json.dumps(config))
        address = free_address()
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--log.level=error"]
        server = subprocess.Popen(
            [program, *flags, f"--web.listen-address=127.0.0.1:{address[1]}"], cwd=folder
        )
        cleanup.callback(server.wait)
        cleanup.callback(server.kill)

        def is_ready():
            assert server.poll() is None
            with suppress(ConnectionError):
                return get(address, "/-/ready")[0] == 200

        def ask(path, **parameters):
            status, body = get(address, f"/api/v1/{path}?{urlencode(parameters)}")
            assert status == 200, body
            return json.loads(body)["data"]

        eventually(is_ready)
        return ask

    return start


def test_a_slow_drive_shows_in_prometheus_the_dashboard_and_the_history(array, start_prometheus):
    address, random = free_address(), Random(0)
    target, slow = f"127.0.0.1:{address[1]}", str(array.members[1])
    dashboard = json.loads((MONITORING / "dashboard.json").read_text())
    expressions = [query["expr"] for panel in dashboard["panels"] for query in panel["targets"]]
    ask = start_prometheus(target)

    def query(expression):
        for variable, value in ("$array", "array"), ("$instance", target), ("$__rate_interval", "1m"):
            expression = expression.replace(variable, value)
        return [found for found in ask("query", query=expression)["result"] if found["value"][1] != "NaN"]

    def under_load(holds):
        def step():
            for _ in range(50):
                client.read(random.randrange(1024) * 4096, 4096)
            client.write(random.randrange(4) * MIB, bytes(MIB))
            return holds()

        eventually(step)

    array.configure("writes", max_lagging=0)
    with array.serving("--metrics", target, "--emulate"), array.client() as client:
        fill(array)
        array.run("initialise")  # So that a scrub lasts from one scrape to the next.
        array.request("scrub", repair=False, wait=True)
        array.emulate(latency="1ms")
        array.emulate(array.members[1], slowdown=20)
        under_load(lambda: query("toleraid_member_slowdown >= 4") and query("toleraid_hedges_total > 0"))
        assert query("topk(1, toleraid_member_slowdown)")[0]["metric"]["path"] == slow

        array.configure("recovery", rate_limit="1m")
        array.request("reload")
        unanswered = set(expressions)

        def all_answered():
            if not array.status()["progress"]:  # So that the panels of background work have some to show.
                array.request("scrub", repair=False, wait=False)
            unanswered.difference_update([expression for expression in unanswered if query(expression)])
            return not unanswered

        try:
            under_load(all_answered)
        finally:
            print("Without data:", *unanswered, sep="\n")
        for variable in dashboard["templating"]["list"][1:]:
            selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            assert [found["metric"][label] for found in query(selector)] in (["array"], [target])

        array.request("fail", device=slow)
        eventually(lambda: query('ALERTS{alertname="ToleraidArrayDegraded"}'))
        assert {rule["health"] for rule in ask("rules")["groups"][0]["rules"]} == {"ok"}
        page = get(address)[1]
        assert tool("promtool", "check", "metrics", input=page.decode()) == ""
        assert values(page, "member_state", path=slow, state="failed") == [1]

    writing_ms = Counter()
    for row in rows(locate(str(array.config)).history_folder):
        writing_ms[row["drive"]] += int(row["writes"]) * float(row["write_ms"] or 0)
    assert set(writing_ms) == set(map(str, array.members))
    assert max(writing_ms, key=writing_ms.get) == slow
