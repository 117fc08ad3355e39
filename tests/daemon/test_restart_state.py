"""With folders in place of /sys/block and /run/toleraid."""

import shutil
from uuid import uuid4

import pytest

from toleraid.daemon.attach import kernel_device
from toleraid.daemon.common.location import locate
from toleraid.daemon.supervisor.restart_state import RestartStateFile
from toleraid.nbd import kernel

ARRAY, STATE = uuid4(), {"generation": 7}


@pytest.fixture
def location(folder, monkeypatch):
    for module, name in (kernel, "SYS_BLOCK"), (kernel_device, "RUN_FOLDER"):
        (folder / name).mkdir()
        monkeypatch.setattr(module, name, folder / name)
    return locate(str(folder / "tank.toml"))


def attach(location, array=ARRAY):
    (kernel.SYS_BLOCK / "nbd0").mkdir(exist_ok=True)
    (kernel.SYS_BLOCK / "nbd0/backend").write_text(
        kernel_device.ArrayIdentity.of(location, str(array)).backend
    )


def test_it_is_kept_from_when_the_array_is_attached(location):
    file = RestartStateFile(location, ARRAY)
    file.save(STATE)
    assert not any(kernel_device.RUN_FOLDER.iterdir())
    attach(location)
    file.save(STATE)
    assert RestartStateFile(location, ARRAY).load() == STATE


def test_it_is_forgotten_once_the_device_is_another_arrays(location):
    attach(location)
    RestartStateFile(location, ARRAY).save(STATE)
    attach(location, uuid4())
    assert RestartStateFile(location, ARRAY).load() == {}
    attach(location)
    assert RestartStateFile(location, ARRAY).load() == {}


def test_a_damaged_file_is_not_believed(location, capfd):
    attach(location)
    RestartStateFile(location, ARRAY).save(STATE)
    (path,) = kernel_device.RUN_FOLDER.iterdir()
    path.write_text(path.read_text().replace(": 7", ": 9"))
    assert RestartStateFile(location, ARRAY).load() == {}
    assert "damaged" in capfd.readouterr().err


def test_a_file_that_cannot_be_written_is_reported_once_and_tried_again(location, capfd):
    attach(location)
    shutil.rmtree(kernel_device.RUN_FOLDER)
    file = RestartStateFile(location, ARRAY)
    for _ in range(2):
        file.save(STATE)
    assert capfd.readouterr().err.count("Cannot write") == 1
    kernel_device.RUN_FOLDER.mkdir()
    file.save(STATE)
    assert RestartStateFile(location, ARRAY).load() == STATE
