"""Which drives should be about as quick as each other, from a made-up sysfs."""

from toleraid.drives import ROTATIONAL
from toleraid.drives.opening import family_of


def disk(folder, rotational, model):
    for name, text in ("queue/rotational", rotational), ("device/model", model):
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(f"{text}  \n")
    return folder


def test_all_hard_disks_are_one_family_and_each_solid_state_model_another(tmp_path):
    drives = (1, "WD80EFAX"), (1, "ST8000VN004"), (0, "Samsung SSD 870"), (0, "Samsung SSD 990")
    families = [family_of(disk(tmp_path / model, rotational, model)) for rotational, model in drives]
    assert families == [ROTATIONAL, ROTATIONAL, "Samsung SSD 870", "Samsung SSD 990"]
    assert family_of(tmp_path / "unknown") == ""


def test_a_partition_or_a_mapping_is_of_the_family_of_its_disk(tmp_path):
    partition = disk(tmp_path / "sda", 0, "Samsung SSD 870") / "sda1"
    partition.mkdir()
    (partition / "partition").write_text("1\n")
    (tmp_path / "dm-0/slaves").mkdir(parents=True)
    (tmp_path / "dm-0/slaves/sda1").symlink_to(partition)
    assert family_of(partition) == family_of(tmp_path / "dm-0") == "Samsung SSD 870"
