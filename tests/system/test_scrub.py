import json

from tests.system.tools import (
    KIB,
    assert_holds,
    assert_refused,
    data_area,
    data_offset,
    eventually,
    fill,
    overwrite,
)


def damaged(array):
    """Spoils three rows of one member, and returns what the array should hold."""
    with array.serving():
        data = fill(array)
    overwrite(array.members[1], data_offset(array.members[1]) + 128 * KIB, b"\xee" * 12 * KIB)
    return data


def test_scrub_names_the_wrong_member_and_repair_mends_it(array):
    data = damaged(array)
    with array.serving():
        check = array.run("scrub", "--wait", "--json", check=False)
        assert_refused(check, "--repair")
        assert json.loads(check.stdout)["wrong_members"] == {str(array.members[1]): 3}

        assert "3 repaired" in array.run("scrub", "--repair", "--wait").stdout
        assert json.loads(array.run("scrub", "--wait", "--json").stdout)["mismatches"] == 0
        assert_holds(array, data)


def test_one_parity_reports_a_mismatch_and_leaves_it(make_array):
    array = make_array("--parity", 1, members=3)
    damaged(array)
    before = [data_area(member) for member in array.members]
    with array.serving():
        assert_refused(array.run("scrub", "--repair", "--wait", check=False), "3 rows", "backup")
    assert [data_area(member) for member in array.members] == before


def test_a_scrub_that_is_not_awaited_shows_in_status(array):
    with array.serving():
        assert "mismatches" in array.json("scrub")
        eventually(lambda: array.status()["scrub"]["finished"])
        assert "0 mismatched rows" in array.run("status").stdout


def test_damage_is_read_around_and_reported_across_a_restart_until_it_is_mended(array):
    data = damaged(array)
    with array.serving():
        array.run("scrub", "--wait", check=False)
    assert "48 KiB disagrees" in array.run("status").stdout.splitlines()[0]
    with array.serving():
        assert "48 KiB disagrees" in array.run("status").stdout.splitlines()[0]
        assert_holds(array, data)
        array.run("scrub", "--repair", "--wait")
        assert array.status()["disputed_bytes"] == 0
