"""Events delivered by hand to a real engine on loop devices. scripts/kernel-tests has a real udev."""

import os
import shutil

import pytest

from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.config.schema import load_config
from toleraid.daemon.storage import udev
from toleraid.daemon.storage.discovery import open_members, scan_members
from toleraid.daemon.supervisor.commands import ServedArray
from toleraid.daemon.supervisor.engine_link import EngineLink


@pytest.fixture
def plugged(make_array, make_file, attach_loop, cleanup):
    """Returns the served array and its devices."""
    devices = [attach_loop(make_file()) for _ in range(4)]
    location = locate(str(make_array("--assume-clean", members=devices).config))
    config = load_config(location)
    array = ServedArray(location, config)
    engine = EngineLink("auto", array.member_paths.on_members, lambda _: None, lambda: None)
    cleanup.callback(engine.stop)
    found = scan_members(location, config.array.uuid, config.array.members).found
    array.start(
        engine, next(iter(found.values())).superblock.geometry, open_members(list(found), writable=True)[0]
    )
    return array, devices


def states(array):
    return [member["state"] for member in array.wait()["members"]]


def test_a_member_that_is_removed_and_returns_rejoins(plugged):
    array, devices = plugged
    array.on_removed(os.stat(devices[1]).st_rdev)
    assert states(array) == ["active", "missing", "active", "active"]
    array.on_arrived(str(devices[1]))
    assert states(array) == ["active"] * 4
    assert array.status()["members"][1]["drive"].keys() == {"model", "serial", "by_id"}


def test_an_outage_ends_when_its_members_return(plugged):
    array, devices = plugged
    for device in devices[:3]:
        array.on_removed(os.stat(device).st_rdev)
    assert array.wait()["state"] == "failed"
    for device in devices[:3]:
        array.on_arrived(str(device))
    assert states(array) == ["active"] * 4


def test_a_member_that_the_operator_failed_stays_out(plugged):
    array, devices = plugged
    array.fail(str(devices[1]))
    array.on_removed(os.stat(devices[1]).st_rdev)
    array.on_arrived(str(devices[1]))
    assert states(array)[1] == "failed"


def test_a_copy_of_a_missing_member_is_not_taken_for_it(plugged, make_file, attach_loop):
    array, devices = plugged
    array.on_removed(os.stat(devices[1]).st_rdev)
    with devices[1].open("rb") as member, (backup := make_file()).open("wb") as copy:
        shutil.copyfileobj(member, copy)
    before = backup.read_bytes()
    array.on_arrived(str(attach_loop(backup)))
    assert states(array)[1] == "missing" and backup.read_bytes() == before


def test_udev_lists_an_attached_loop_device(make_file, attach_loop):
    device = attach_loop(make_file())
    listed = [os.path.realpath(path) for path in udev.candidates()]  # Names only: none is opened.
    assert str(device) in listed


def test_without_members_the_drives_that_udev_lists_are_searched(
    make_array, make_file, attach_loop, monkeypatch
):
    devices = [attach_loop(make_file()) for _ in range(4)]
    location = locate(str(make_array("--parity", 1, members=devices[:3]).config))
    monkeypatch.setattr(udev, "candidates", lambda: list(map(str, devices)))
    assert list(scan_members(location, load_config(location).array.uuid, None).found) == list(
        map(str, devices[:3])
    )


def test_without_libudev_only_the_search_is_refused(make_file, attach_loop, monkeypatch, tmp_path):
    def no_library():
        raise ImportError("No library named udev")

    monkeypatch.setattr(udev, "_context", no_library)
    monkeypatch.setattr(udev, "_CONTROL_SOCKET", tmp_path)
    with pytest.raises(OperatorError, match="libudev is not installed"):
        udev.candidates()
    assert udev.describe(str(attach_loop(make_file())))["serial"] is None
    assert "cannot be reached" in udev.watch(print, print)
