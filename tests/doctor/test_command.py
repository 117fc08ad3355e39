"""The command itself, only ever on files and loop devices."""

import json

from tests.system.tools import absent, assert_refused, digests
from toleraid.bench.harness import run_toleraid
from toleraid.coding import available_kernels
from toleraid.daemon.common.launch import module_environment


def test_with_no_argument_it_checks_only_the_machine():
    checks = json.loads(run_toleraid("doctor", "--json").stdout)["checks"]
    assert [check["check"] for check in checks] == [
        "io_uring",
        "parity",
        "nbd module",
        "IO_FLUSHER",
        "memlock",
    ]
    assert {check["drive"] for check in checks} == {None}
    assert all(check["fix"] for check in checks if check["verdict"] == "warning")


def test_it_names_the_parity_kernel_in_use():
    def doctor(kernel):
        return run_toleraid("doctor", env={**module_environment(), "TOLERAID_KERNEL": kernel}, check=False)

    assert f"The {available_kernels()[-1]} kernel is in use" in doctor(available_kernels()[-1]).stdout
    done = doctor("abacus")
    assert_refused(done, "Nothing was changed")
    assert "Fix: unset TOLERAID_KERNEL" in done.stdout


def test_an_array_is_checked_and_left_alone(array):
    before = digests(*array.members)
    with absent(array.members[2]):
        report = array.json("doctor")
    assert digests(*array.members) == before
    by_drive = {check["drive"]: check for check in report["checks"] if check["drive"]}
    assert set(by_drive) == set(map(str, array.members))
    assert (report["problems"], by_drive[str(array.members[2])]["verdict"]) == (2, "problem")
    with array.serving():
        assert array.run("doctor").stdout.count("direct I/O") == 6


def test_devices(make_file, attach_loop, mount):
    (buffered := mount("-t", "ramfs", "none") / "[bold]\x1b").write_bytes(bytes(8192))
    shown = run_toleraid("doctor", attach_loop(make_file()), buffered).stdout
    assert "nothing to set" in shown
    assert "[bold]\\x1b\n  warning  direct I/O" in shown


def test_what_is_neither_array_nor_device(folder):
    assert_refused(run_toleraid("doctor", folder / "none.toml", check=False), "There is no array")
    assert_refused(run_toleraid("doctor", "a.toml", folder, check=False), "Give one ARRAY", code=2)
    done = run_toleraid("doctor", folder / "none", check=False)
    assert (done.returncode, "No such file" in done.stdout) == (1, True)
