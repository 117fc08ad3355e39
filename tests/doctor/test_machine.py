import errno
import os

import pytest

from toleraid.daemon.doctor import machine

MODULES = f"lib/modules/{os.uname().release}"


def put(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    "files, verdict, fix",
    [
        ({"sys/module/nbd/refcnt": "0"}, "ok", ""),
        ({f"{MODULES}/modules.builtin": "kernel/drivers/block/nbd.ko\n"}, "ok", ""),
        ({f"{MODULES}/modules.dep": "kernel/drivers/block/nbd.ko.xz:\n"}, "warning", "modprobe nbd"),
        ({f"{MODULES}/modules.dep": "kernel/drivers/block/rnbd.ko:\n"}, "warning", "CONFIG_BLK_DEV_NBD"),
        ({}, "warning", "CONFIG_BLK_DEV_NBD"),
    ],
)
def test_the_nbd_module(folder, files, verdict, fix):
    found = machine.check_nbd(put(folder, files))
    assert found.verdict == verdict
    assert fix in (found.fix or "")


@pytest.mark.parametrize("disabled, fix", [("2", "sysctl kernel.io_uring_disabled=0"), ("0", "seccomp")])
def test_a_refused_ring_gets_the_fix_for_its_cause(folder, monkeypatch, disabled, fix):
    def refuse():
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(machine, "RingLoop", refuse)
    found = machine.check_io_uring(put(folder, {"proc/sys/kernel/io_uring_disabled": disabled}))
    assert found.verdict == "warning"
    assert fix in found.fix
