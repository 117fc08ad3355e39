"""Logs whose rows are not all failures."""

import pytest

from toleraid.advisor.errors import AdvisorError
from toleraid.advisor.plan.fleet import FleetOptions, find_fleet
from toleraid.advisor.plan.log import LogOptions, read_log
from toleraid.advisor.plan.rates import measured_afr
from toleraid.textfiles import TextFileWarning

NOON = 1_700_049_600


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        """Rows are parted by semicolons, and @5 is five seconds after noon."""
        cells = (row.strip().split(",") for row in rows.split(";"))
        lines = (",".join(str(NOON + int(c[1:])) if c[:1] == "@" else c for c in row) for row in cells)
        (path := tmp_path / "log.csv").write_text("\n".join([header, *lines, ""]))
        return read_log(str(path), LogOptions(**options))

    return read


def outages(log):
    return [(unit.name, start - NOON, end and end - NOON) for start, end, unit in log.failures]


@pytest.mark.parametrize(
    "words",
    [
        "event fault_start fault_end",
        "state DOWN Up",
        "level CRITICAL OK",
        "status firing resolved",
        "Meldung NodeNotReady NodeReady",
        "failure 1.0 0.0",
        "up 0 1",
        "down true false",
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_downs_are_paired_with_ups(read, words, step):
    heading, down, up = words.split()
    rows = [(0, "c", up), (1, "a", down), (2, "a", down), (3, "b", down), (3, "b", up), (5, "a", up)]
    rows += [(8, "a", down), (9, "d", up)][: 1 + (up not in ("fault_end", "resolved"))]
    text = ";".join(f"@{time},{unit},critical,{state}" for time, unit, state in rows[::step])
    log = read(f"time,node,severity,{heading}", text)
    assert outages(log) == [("a", 1, 5), ("b", 3, 3), ("a", 8, None)]
    assert (len(log.units), log.period) == (len(rows) - 4, (NOON, NOON + rows[-1][0]))
    assert "1 left out" in log.warnings[1]


def test_overlapping_faults_that_each_end_are_two(read):
    log = read("time,node,event", "@1,a,fault_start; @2,a,fault_start; @3,a,fault_end; @7,a,fault_end")
    assert outages(log) == [("a", 1, 3), ("a", 2, 7)]


def test_a_unit_is_paired_within_its_system(read):
    log = read("time,node,state,cluster", "@1,a,down,x; @2,a,up,y; @3,a,up,x")
    assert (outages(log), log.systems) == ([("a", 1, 3)], {"x": 1})


def test_counts_of_failures_are_no_states(read):
    log = read("time,node,failures", "@1,a,2; @2,a,1; @3,a,0")
    assert outages(log) == [("a", 1, None), ("a", 2, None)]


@pytest.mark.parametrize(
    "rows",
    [
        "@1,@2,a,resolved; @3,,b,open",
        "@1,,a,firing; @1,@2,a,resolved; @3,,b,firing",
        "@1,@2,a,CRITICAL; @2,@9,a,OK; @3,,b,CRITICAL",
    ],
)
def test_rows_with_their_own_ends(read, rows):
    assert outages(read("start,end,node,status", rows)) == [("a", 1, 2), ("b", 3, None)]


@pytest.mark.parametrize(("down", "up"), [("0", "1"), ("1", "0"), ("weg", "da"), ("active", "cleared")])
def test_unknown_states_are_asked_for(read, down, up):
    log = "time,node,status", f"@1,a,{down}; @2,a,{up}"
    with pytest.raises(AdvisorError, match=f"It has '{down}', '{up}'. Give --failed-value"):
        read(*log)
    assert outages(read(*log, failed_values=[down], ok_values=["da"])) == [("a", 1, 2)]
    assert outages(read(*log, state_column="none")) == [("a", 1, None), ("a", 2, None)]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("time,node,status", "@1,a,replaced; @2,b,replaced; @3,c,failed"),
        ("time,node,failure", "@1,a,0; @2,b,0"),
        ("start,end,node,status", "@1,@2,a,online; @3,,b,failed"),
        ("time,node,event", "@1,a,down; @2,a,scrub_start; @3,a,up"),
    ],
)
def test_rows_that_may_be_failures_are_not_dropped_unasked(read, header, rows):
    with pytest.raises(AdvisorError, match="--state-column none"):
        read(header, rows)


def test_too_many_domains_can_be_done_without(read):
    log = "time,node,rack", ";".join(f"@{n},n{n},r{n}" for n in range(4097))
    with pytest.raises(AdvisorError, match="--domain-column none"):
        find_fleet(read(*log), FleetOptions())
    assert find_fleet(read(*log, domain_column="none"), FleetOptions()).sizes == [4097]


def test_a_rates_file_in_a_legacy_encoding_or_another_format(tmp_path):
    (path := tmp_path / "afr").write_bytes(b'{"groups": [{"model": "B\xfcro\\\\x", "afr_percent": 2}]}')
    with pytest.warns(TextFileWarning):
        assert measured_afr(str(path), []) == (2, "B\\xfcro\\x", [])
    path.write_text("<!DOCTYPE html>\n")
    with pytest.raises(AdvisorError, match="it is HTML"):
        measured_afr(str(path), [])
