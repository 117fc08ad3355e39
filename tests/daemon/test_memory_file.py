"""With folders in place of /sys/block and /run/toleraid."""

import shutil
from uuid import uuid4

import pytest

from toleraid.daemon.attach import kernel_device
from toleraid.daemon.common.location import locate
from toleraid.daemon.supervisor.restart_state import MemoryFile
from toleraid.nbd import kernel

ARRAY, MEMORY = uuid4(), {"generation": 7}


@pytest.fixture
def location(folder, monkeypatch):
    for module, name in (kernel, "SYS_BLOCK"), (kernel_device, "RUN_FOLDER"):
        (folder / name).mkdir()
        monkeypatch.setattr(module, name, folder / name)
    return locate(str(folder / "tank.toml"))


def attach(location, array=ARRAY):
    (kernel.SYS_BLOCK / "nbd0").mkdir(exist_ok=True)
    (kernel.SYS_BLOCK / "nbd0/backend").write_text(kernel_device.Identity.of(location, str(array)).backend)


def test_it_is_kept_from_when_the_array_is_attached(location):
    file = MemoryFile(location, ARRAY)
    file.keep(MEMORY)
    assert not any(kernel_device.RUN_FOLDER.iterdir())
    attach(location)
    file.keep(MEMORY)
    assert MemoryFile(location, ARRAY).recall() == MEMORY


def test_it_is_forgotten_once_the_device_is_another_arrays(location):
    attach(location)
    MemoryFile(location, ARRAY).keep(MEMORY)
    attach(location, uuid4())
    assert MemoryFile(location, ARRAY).recall() == {}
    attach(location)
    assert MemoryFile(location, ARRAY).recall() == {}


def test_a_damaged_file_is_not_believed(location, capfd):
    attach(location)
    MemoryFile(location, ARRAY).keep(MEMORY)
    (path,) = kernel_device.RUN_FOLDER.iterdir()
    path.write_text(path.read_text().replace(": 7", ": 9"))
    assert MemoryFile(location, ARRAY).recall() == {}
    assert "damaged" in capfd.readouterr().err


def test_a_file_that_cannot_be_written_is_reported_once_and_tried_again(location, capfd):
    attach(location)
    shutil.rmtree(kernel_device.RUN_FOLDER)
    file = MemoryFile(location, ARRAY)
    for _ in range(2):
        file.keep(MEMORY)
    assert capfd.readouterr().err.count("Cannot write") == 1
    kernel_device.RUN_FOLDER.mkdir()
    file.keep(MEMORY)
    assert MemoryFile(location, ARRAY).recall() == MEMORY
