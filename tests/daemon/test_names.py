"""Which of a drive's links is recorded. scripts/kernel-tests has those of a real udev."""

import pytest

from toleraid.daemon.storage import names


@pytest.mark.parametrize(
    ("links", "given", "recorded"),
    [
        ("by-id/lvm-pv-uuid-x by-id/wwn-0x5 by-id/ata-WD_1", None, "by-id/ata-WD_1"),
        ("by-id/lvm-pv-uuid-x by-id/wwn-0x5", None, "by-id/wwn-0x5"),
        ("by-id/lvm-pv-uuid-x", None, None),
        ("by-id/lvm-pv-uuid-x by-id/scsi-35", "by-id/lvm-pv-uuid-x", "by-id/scsi-35"),
        ("by-uuid/1234", "by-uuid/1234", None),
        ("by-label/old by-id/virtio-a", "by-label/old", "by-id/virtio-a"),
        ("by-diskseq/7 by-id/virtio-a", "by-diskseq/7", "by-id/virtio-a"),
        ("by-id/wwn-0x5 by-id/ata-WD_1", "by-id/wwn-0x5", "by-id/wwn-0x5"),
        ("by-path/pci-1 by-id/ata-WD_1", "by-path/pci-1", "by-path/pci-1"),
        ("by-id/nvme-M_S by-id/nvme-M_S_1 by-id/nvme-eui.1", "by-id/nvme-M_S", "by-id/nvme-M_S_1"),
        ("by-id/nvme-M_S by-id/nvme-eui.1", None, "by-id/nvme-eui.1"),
        ("by-id/nvme-M_S", None, "by-id/nvme-M_S"),
    ],
)
def test_only_a_name_that_outlasts_a_wipe_is_recorded(
    folder, make_file, attach_loop, monkeypatch, links, given, recorded
):
    device = attach_loop(make_file())
    monkeypatch.setattr(names, "_DISK_LINKS", folder)
    monkeypatch.setattr(names, "_nvme_namespace", lambda _: 1)
    for link in map(folder.joinpath, links.split()):
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(device)
    assert names.stable_name(str(folder / given if given else device)) == str(
        folder / recorded if recorded else device
    )
