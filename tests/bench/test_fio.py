"""Running the real fio, and the job files that are shipped for it."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.system.tools import KIB, MIB, assert_holds, fill, tool
from toleraid.bench.fio import Job, require_fio, run_fio
from toleraid.daemon.common.errors import OperatorError

pytestmark = pytest.mark.skipif(not shutil.which("fio"), reason="needs fio, which scripts/test installs")

JOB_FILES = sorted((Path(__file__).parents[2] / "benchmarks" / "fio").glob("*.fio"))
FIO_SYNTAX = "a:b $pagesize ${HOME},c;#%41"


def test_figures_agree_with_the_daemons_counters(make_array, folder):
    (where := folder / FIO_SYNTAX).mkdir()
    with make_array(where=where).serving() as array:
        result = run_fio(
            Job("randrw", 8 * KIB, 4, jobs=2, read_percent=75, span_bytes=2 * MIB, seed=1), array.uri
        )
        counters = array.status()["counters"]
        with pytest.raises(OperatorError, match=r"^fio failed: .*No such file or directory\.$"):
            run_fio(Job("read", 4 * KIB), array.uri + "-absent")

    assert (result.read.requests, result.read.total_bytes) == (counters["reads"], counters["read_bytes"])
    assert (result.write.requests, result.write.total_bytes) == (counters["writes"], counters["write_bytes"])
    assert result.read.total_bytes + result.write.total_bytes == 2 * 2 * MIB
    assert result.read.requests > 2 * result.write.requests > 0
    assert result.read.bytes_per_second == pytest.approx(result.read.iops * 8 * KIB, rel=0.01)
    assert result.read.percentile_seconds(100) == pytest.approx(result.read.worst_seconds, rel=0.01)


def test_windows_in_which_nothing_completes_are_zeros(array):
    with array.serving("--emulate"):
        fill(array, MIB)
        array.emulate(latency="100ms")
        read = run_fio(
            Job("randread", 4 * KIB, seconds=0.4, window_seconds=0.02, span_bytes=MIB), array.uri
        ).read

    assert len(read.window_requests) == 20
    assert read.window_requests[:3] == [0, 0, 0]
    # The last request ends after the run does.
    assert read.requests - 1 <= sum(read.window_requests) <= read.requests
    assert read.percentile_seconds(50) > 0.07


def test_files_are_named_as_they_are_and_never_made(folder):
    files = [folder / f"{FIO_SYNTAX}{number}" for number in range(2)]
    for file in files:
        file.write_bytes(bytes(MIB))
    # Not every machine that runs the tests allows io_uring or direct I/O.
    job = Job("write", 64 * KIB, options=["--ioengine=psync", "--direct=0", "--buffer_pattern=0x5a"])

    assert run_fio(job, files).write.total_bytes == 2 * MIB
    assert [file.read_bytes() for file in files] == [b"\x5a" * MIB] * 2
    with pytest.raises(FileNotFoundError):
        run_fio(job, [folder / "absent"])
    assert sorted(folder.iterdir()) == files


def test_a_reading_job_cannot_be_turned_into_a_writing_one(make_file):
    file = make_file(1)
    with pytest.raises(OperatorError, match="fio failed"):
        run_fio(Job("read", 4 * KIB, options=["--ioengine=psync", "--direct=0", "--rw=write"]), [file])
    assert file.read_bytes() == bytes(MIB)


def test_a_missing_fio_or_engine_is_named(folder, monkeypatch):
    assert re.fullmatch(r"fio-\d+\.\d+\S*", require_fio())
    with pytest.raises(OperatorError, match="built without the imaginary engine"):
        require_fio("imaginary")
    monkeypatch.setenv("PATH", str(folder))
    with pytest.raises(OperatorError, match="apt-get install fio"):
        run_fio(Job("read", 4 * KIB), [])


def test_the_job_files_run_and_write_only_to_the_overwrite_uri(make_array, folder):
    shortened = [folder / file.name for file in JOB_FILES]
    for short, file in zip(shortened, JOB_FILES, strict=True):
        short.write_text(re.sub(r"(?m)^(ramp_time|runtime)=.*", r"\1=50ms", file.read_text()))
    writers = [file for file in shortened if "OVERWRITE" in file.read_text()]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("TOLERAID_")}

    def moved_bytes(file, variable, direction):
        printed = tool("fio", "--output-format=json", file, env=environment | {variable: array.uri})
        return [job[direction]["io_bytes"] for job in json.loads(printed[printed.index("{") :])["jobs"]]

    with make_array("--parity", 1, members=3).serving() as array:
        data = fill(array)
        for file in shortened:
            if file in writers:
                done = subprocess.run(
                    ["fio", file], env=environment | {"TOLERAID_URI": array.uri}, capture_output=True
                )
                assert done.returncode
            else:
                assert all(moved_bytes(file, "TOLERAID_URI", "read"))
        assert_holds(array, data)
        written = {file.stem: moved_bytes(file, "TOLERAID_OVERWRITE_URI", "write") for file in writers}
        assert written["fill"] == [array.status()["size_bytes"] >> 20 << 20]
    assert all(map(all, written.values())) and 0 < len(writers) < len(shortened)
