import json
import re

from tests.cli.terminal import on_terminal
from tests.system.tools import fill


def test_long_work_has_a_bar_on_a_terminal_and_nowhere_else(array, make_file):
    def watch(work, *words):
        array.configure("recovery", rate_limit="256k")
        array.request("reload")
        if work == "rebuild":
            array.request("replace", old=str(array.members[0]), new=str(make_file()), force=False)
        with on_terminal(*words, array.config, "--json", streams=["stderr"]) as (terminal, process):
            terminal.expect(work)
            terminal.expect("%")
            assert re.search(r"Limited by +rate_limit in the config", array.run("status", check=False).stdout)
            array.configure("recovery", rate_limit="1g")
            array.request("reload")
            assert terminal.finish(process) == 0
            return json.load(process.stdout)

    with array.serving():
        fill(array, 16 << 20)
        assert watch("scrub", "scrub", "--wait")["mismatches"] == 0
        assert watch("rebuild", "wait")["state"] == "clean"
        assert array.run("scrub", "--wait").stderr == ""
