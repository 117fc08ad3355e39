"""From a trace's text to the requests that are due."""

import math
import struct
from random import Random

import pytest

from tests.system.tools import tool
from toleraid.bench.replay import schedule as scheduling
from toleraid.bench.replay.delays import Delays
from toleraid.bench.replay.feed import open_feed
from toleraid.bench.replay.reading import Source
from toleraid.bench.replay.records import Event, Format, SizeUnit, TimeUnit, Units
from toleraid.bench.replay.schedule import Pace, schedule
from toleraid.bench.replay.summary import Summary
from toleraid.cli.analysis import warning_of_files
from toleraid.daemon.common.errors import OperatorError

MS = 1_000_000
MSR = """\
128166400000000000,mail,2,Read,1048576,4096,310
128166400000100000,mail,2,Write,90000000512,65536,2200
128166400000350000,mail,2,Read,0,512,95
"""
MSR_HEADER = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n"
SYSTOR = """\
Timestamp,Response,IOType,LUN,Offset,Size
1456000000.510000000,0.000220000,W,3,90000000512,65536
1456000000.500000000,0.031000000,R,3,1048576,4096
1456000000.535000000,0.000095000,R,3,0,512
"""
SHORT = (
    "128166400000000000 \tRead\t1048576\t4096\n"
    "128166400000100000 \tWrite\t90000000512\t65536\n"
    "128166400000350000 \tRead\t0\t512"
)
ALIBABA = """\
41,R,1048576,4096,1578000000000000
41,W,90000000512,65536,1578000000010000
41,R,0,512,1578000000035000
"""
TENCENT = "1538400000,2048,8,0,77\n1538400000,4096,128,1,9\n1538400002,7,1,0,77\n"
SECTORS = "0,R,2048,8\n10,W,175781251,128\n35,R,0,1\n"
IOLOG_2 = """\
fio version 2 iolog
/dev/x add
/dev/x open
/dev/x read 1048576 4096
/dev/x wait 10000 0
/dev/x wait 99 0
/dev/x write 90000000512 65536
/dev/x wait 25000 0
/dev/x read 0 512
/dev/x close
"""
IOLOG_3 = """\
fio version 3 iolog
5 my file add
700 my file read 1048576 4096
10700 my file write 90000000512 65536
35700 my file read 0 512
"""
QUEUED = """\
  8,0    1        1     0.000000000   412  Q   R 2048 + 8 [cat]
  8,0    1        2     0.010000000   412  Q  WS 175781251 + 128 [kworker/u8:1]
  8,0    0        1     0.035000000   412  Q  RA 0 + 1 [cat]
"""
REQUESTS = [
    (0, "read", 1048576, 4096, False),
    (10 * MS, "write", 90000000512, 65536, False),
    (35 * MS, "read", 0, 512, False),
]
BLKPARSE = """\
Input file sda.blktrace.0 added
  8,0    0        1     0.000000000   412  A   W 116 + 8 <- (8,1) 16
  8,0    0        2     0.001000000   412  Q   W 116 + 8 [dd]
  8,0    0        3     0.001100000   412  G   W 116 + 8 [dd]
  8,0    0        4     0.001200000   412  P   N [dd]
  8,0    0        5     0.002000000   412  Q   W 124 + 8 [dd]
  8,0    0        6     0.002100000   412  M   W 124 + 8 [dd]
  8,0    0        0     0.002200000     0  m   N cfq412 insert_request
  8,0    0        7     0.002300000   412 UT   N [dd] 1
  8,0    0        8     0.003000000   412  D   W 116 + 16 [dd]
  8,0    0        9     0.004000000     0  C   W 116 + 16 [0]
  8,0    0       10     0.005000000    99  Q FWS [jbd2/sda1-8]
  8,0    0       11     0.005500000    99  D  FN [kworker/0:1H]
  8,0    0       12     0.006000000    99  Q FWFS 500 + 8 [jbd2/sda1-8]
  8,0    0       13     0.007000000    77  Q  DS 4096 + 2048 [fstrim]
  8,0    0       14     0.008000000    53  D   R 36 (12 00 00 00 24 00 ..) [smartd]
CPU0 (sda):
 Reads Queued:           0,        0KiB\t Writes Queued:           4,       12KiB
 Read depth:             0        \t Write depth:             1
 IO unplugs:             1        \t Timer unplugs:           0

Throughput (R/W): 0KiB/s / 12KiB/s
Events (sda): 14 entries
Skips: 0 forward (0 -   0.0%)
"""


@pytest.fixture
def read(tmp_path):
    def read(content, pace=None, **source):
        (path := tmp_path / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
        summary = Summary()
        return list(schedule(Source(str(path), **source), pace or Pace(), summary)), summary

    return read


def each_row(text, change):
    return "".join(change(line.split(",")) + "\n" for line in text.splitlines())


def msr_at(*times_ms, host="h"):
    return "".join(f"{128166400000000000 + ms * 10000},{host},0,Read,{ms * 512},512,1\n" for ms in times_ms)


@pytest.mark.parametrize(
    "text, format",
    [
        (MSR, "msr"),
        (SHORT, "msr"),
        (SYSTOR, "systor"),
        (ALIBABA, "alibaba"),
        ("device_id,opcode,offset,length,timestamp\n" + ALIBABA, "alibaba"),
        ("time_ms,op,offset (sectors),Size in sectors\n" + SECTORS, "table"),
        (IOLOG_2, "fio"),
        (IOLOG_3, "fio"),
        (QUEUED, "blkparse"),
    ],
)
@pytest.mark.parametrize("change", [str, str.upper, str.lower, lambda text: text.replace("\n", " \r\n\r\n")])
def test_every_format_is_detected_and_gives_the_same_requests(read, text, format, change):
    requests, summary = read(change(text))
    assert (requests, summary.format, summary.warnings()) == (REQUESTS, format, [])
    assert read(text, format=Format(format))[0] == REQUESTS


@pytest.mark.parametrize(
    "text",
    [
        MSR_HEADER + MSR,
        MSR.replace(",", "\t"),
        MSR.replace(",", "  "),
        MSR.replace("\n", ",,\n") + ",,,,,,,,\n",
        MSR.replace("1048576", '"1,048,576"').replace("4096", "4096.0"),
        MSR.replace(",", ";").replace("65536", "65.536").replace("1048576", "1 048 576"),
        MSR.replace("1048576", "1.048576E+06"),
        each_row(MSR, lambda cells: ",".join(f'"{cell}"' for cell in cells)),
        each_row(MSR, lambda cells: ",".join(["7", *cells])),
        each_row(MSR_HEADER + MSR, lambda cells: ",".join(reversed(cells))),
        "sep=;\n" + SYSTOR.replace(",", ";").replace(".", ","),
        SYSTOR.partition("\n")[2],
        IOLOG_3.replace("my file", "file").partition("\n")[2],
        QUEUED.replace(",", ";"),
    ],
)
def test_other_ways_to_save_a_trace(read, text):
    requests, summary = read(text)
    assert (requests, summary.warnings()) == (REQUESTS, [])


@pytest.mark.parametrize(
    "text, junk",
    [
        (MSR, "128166400000450000,mail,2,Read,4096,40"),
        (MSR, "128166400000450000,mail,2,Read,-4096,4096,1\n"),
        (MSR, "128166400000450000,mail,2,Read,1,048,576,4096,1\n"),
        (MSR, f"128166400000450000,mail,2,Read,{'9' * 5000},4096,1\n"),
        (MSR, "NaN,mail,2,Read,4096,4096,1\n"),
        (SYSTOR, "1456000000.6,0.1,R,3,4096,1310"),
        (SYSTOR, "1456000000.6,,,3,4096,4096\n"),
        (ALIBABA, "41,R,0,512,157800000004"),
        (QUEUED, "  8,0    0        2     0.045000000   412  Q   R 64 + 1"),
        (IOLOG_2, "/dev/x read 4096\n"),
        (IOLOG_3, "40000 my file read 4096 0\n"),
    ],
)
def test_a_title_and_junk_are_skipped_and_counted(read, text, junk):
    requests, summary = read(f"Our trace, of Monday\n{text}{junk}")
    assert requests == REQUESTS
    assert "skipped: 2. The first is line 1." in summary.warnings()[0]


def test_rounded_offsets_are_counted_and_aligned(read):
    requests, summary = read(SHORT.replace("90000000512", "9.00001E+10").replace("1048576", "1,04858E+6"))
    assert [request[2] for request in requests] == [1048576, 90000100000 // 4096 * 4096, 0]
    assert "rounded by a spreadsheet" in summary.warnings()[0] and summary.rounded_offsets == 2


def test_rounded_timestamps_need_a_rate(read):
    text = each_row(MSR, lambda cells: ",".join(["1.28166E+17", *cells[1:]]))
    with pytest.raises(OperatorError, match=r"timestamps rounded.*--rate"):
        read(text)
    assert [request[0] for request in read(text, Pace(per_second=100))[0]] == [0, 10 * MS, 20 * MS]


def test_a_number_that_reads_two_ways_is_settled_by_earlier_rows_or_refused(read):
    text = MSR.replace(",", ";").replace(";512;", ";512.000;")
    with pytest.raises(OperatorError, match=r"line 3, 512\.000 may be 512 or 512000"):
        read(text)
    assert read(text.replace("65536", "65.536"))[0][2][3] == 512000
    assert read(text.replace("65536", "65536.000"))[0][2][3] == 512


def test_timestamps_of_no_evident_unit_need_one(read):
    text = "time,type,offset,size\n0,R,0,512\n20,W,0,512\n"
    with pytest.raises(OperatorError, match="--time-unit"):
        read(text)
    assert read(text, format=Format.MSR)[0][1][0] == 2000
    assert read(text, format=Format.SYSTOR)[0][1][0] == 20_000 * MS


@pytest.mark.parametrize("header", ["", "Timestamp,Offset,Size,IOType,VolumeID\n"])
def test_tencent_counts_sectors_and_whole_seconds(read, header):
    requests, summary = read(header + TENCENT)
    assert [request[:4] for request in requests] == [
        (0, "read", 1 << 20, 4096),
        (0, "write", 2 << 20, 65536),
        (2000 * MS, "read", 3584, 512),
    ]
    assert (summary.format, summary.devices) == ("tencent", ["77", "9"])
    assert "whole seconds" in summary.warnings()[1]
    assert not read(header + TENCENT, Pace(per_second=5))[1].whole_seconds
    assert read(header + TENCENT, device="9")[0] == [(0, "write", 2 << 20, 65536, False)]


def test_a_device_number_is_never_the_time(read):
    with pytest.raises(OperatorError, match="in alibaba format, not systor"):
        read(ALIBABA, format=Format.SYSTOR)
    from_zero = ALIBABA.replace("15780000000", "")
    for format in None, Format.MSR:
        with pytest.raises(OperatorError, match=r"give --format alibaba\.$"):
            read(from_zero, format=format)
    assert read(from_zero, format=Format.ALIBABA)[0] == REQUESTS


def test_units_that_nothing_states_are_asked_for(read):
    with pytest.raises(OperatorError, match=r"--time-unit.*--offset-unit.*--length-unit"):
        read(SECTORS)
    with pytest.raises(OperatorError, match="offsets and lengths may count sectors"):
        read(SECTORS, format=Format.SYSTOR)
    assert read(SECTORS, units=Units(TimeUnit.MS, SizeUnit.SECTORS, SizeUnit.SECTORS))[0] == REQUESTS


def test_a_legacy_encoding_gets_one_warning_from_any_number_of_readers(tmp_path, capfd):
    (path := tmp_path / "trace").write_bytes(MSR.replace("mail", "b\xfcro").encode("cp1252"))
    with warning_of_files():
        for _ in range(2):
            with open_feed(Source(str(path)), Pace()) as feed:
                assert list(feed.requests) == REQUESTS
    assert capfd.readouterr().err.count("not UTF-8") == 1


def test_blkparse_counts_a_request_once_whichever_event_is_taken(read):
    requests, summary = read(BLKPARSE)
    assert summary.warnings() == []
    assert requests == [
        (0, "write", 116 * 512, 4096, False),
        (1 * MS, "write", 124 * 512, 4096, False),
        (4 * MS, "flush", 0, 0, False),
        (5 * MS, "flush", 0, 0, False),
        (5 * MS, "write", 500 * 512, 4096, True),
        (6 * MS, "trim", 4096 * 512, 1 << 20, False),
    ]
    issued, _ = read(BLKPARSE, event=Event.ISSUED)
    assert issued == [(0, "write", 116 * 512, 8192, False), (2.5 * MS, "flush", 0, 0, False)]


def test_blkparse_with_only_completions_and_a_negative_time(read):
    early = "  8,0    3        1 1266874889.704551616   412  C   W 8 + 8 [0]\n"
    requests, summary = read(QUEUED.replace(" Q ", " C ") + early)
    assert [request[0] for request in requests] == [0, 5 * MS, 15 * MS, 40 * MS]
    assert "completions" in summary.warnings()[0]


def test_an_iolog_that_fio_wrote_twice(read, tmp_path):
    job = "--name=a", "--filename=data", "--size=64k", "--rw=write", "--bs=16k", "--fsync=2"
    for _ in range(2):
        tool("fio", *job, "--write_iolog=log", cwd=tmp_path)
    requests, summary = read((tmp_path / "log").read_bytes())
    writes = [(offset, length) for _, kind, offset, length, _ in requests if kind == "write"]
    assert writes == 2 * [(offset, 16384) for offset in range(0, 65536, 16384)]
    assert summary.kinds["flush"].requests >= 2 and summary.skipped_lines == 0


def test_a_trace_without_timing_says_so(read):
    requests, summary = read("fio version 2 iolog\nf trim 0 4096\nf datasync 0 0\n")
    assert requests == [(0, "trim", 0, 4096, False), (0, "flush", 0, 0, False)]
    assert "--rate" in summary.warnings()[0]


def test_several_devices(read):
    text = msr_at(0, 20, host="a") + msr_at(10, 40, host="b")
    requests, summary = read(text)
    assert [request[0] for request in requests] == [0, 10 * MS, 20 * MS, 40 * MS]
    assert "(a_0, b_0)" in summary.warnings()[0]
    assert [request[0] for request in read(text, device="B_0")[0]] == [0, 30 * MS]
    with pytest.raises(OperatorError, match="It has a_0, b_0"):
        read(text, device="c")


@pytest.mark.parametrize(
    "pace, due_ms",
    [
        (Pace(speed=2), [0, 5, 10, 500, 505]),
        (Pace(speed=2, max_idle_seconds=0.02), [0, 5, 10, 30, 35]),
        (Pace(speed=2, duration_seconds=0.502), [0, 5, 10, 500]),
        (Pace(skip_seconds=0.02), [0, 980, 990]),
        (Pace(max_requests=2), [0, 10]),
    ],
)
def test_pace(read, pace, due_ms):
    requests, summary = read(msr_at(0, 10, 20, 1000, 1010), pace)
    assert [request[0] for request in requests] == [ms * MS for ms in due_ms]
    assert (summary.requests, summary.replay_seconds) == (len(due_ms), due_ms[-1] / 1000)


def test_disorder_beyond_the_window(read, monkeypatch):
    monkeypatch.setattr(scheduling, "SORT_WINDOW", 4)
    requests, _ = read(msr_at(*range(1, 11), 0))
    assert len(requests) == 11 and requests == sorted(requests, key=lambda request: request[0])
    with pytest.raises(OperatorError, match="goes back in time"):
        read(2 * msr_at(*range(2000)))


def test_a_row_that_lost_its_first_digits_does_not_put_the_rest_centuries_later(read):
    requests, summary = read(MSR[5:])
    assert [request[0] for request in requests] == [0, 0, 25 * MS]
    assert "clock errors" in summary.warnings()[0]


@pytest.mark.parametrize(
    "content, phrase",
    [
        (" \n", "is empty"),
        ("name,age\nAda,36\n", "Its first line is 'name,age'"),
        (MSR_HEADER, "No row under its header"),
        (each_row(MSR_HEADER + MSR, lambda cells: ",".join(cells[:5])), "no size column"),
        ('[{"time": 1, "type": "R", "offset": 0, "size": 512}]', "is JSON, which is not read"),
        ("dd-7 [001] 5.1: block_rq_issue: 8,0 R 4096 () 64 + 8 [dd]\n", "ftrace or perf"),
        ("Device r/s w/s\nsda 1.0 2.0\n", "toleraid slowdown"),
        ("device_id,opcode,offset,length,timestamp\n3,R,0,512,1578000000.5\n", "--time-unit"),
        ("0,2048,4096,w,0.25\n", "SPC format"),
        ("time,type,offset,size\n1700000000,1,0,512\n", "either could be a write"),
        ("time,type,lba,size (KiB)\n1700000000,R,2048,512\n", "no offset or size column"),
        ("fio version 4 iolog\n", "only versions 2 and 3"),
        ("fio version 3 iolog\n", "has no requests"),
        (struct.pack("<IIQ32x", 0x65617407, 1, 5000) * 9, "Run blkparse"),
        (struct.pack(">IIQ32x", 0x65617407, 1, 5000) * 9, "Run blkparse"),
    ],
)
def test_refusals_name_the_cause(read, content, phrase):
    with pytest.raises(OperatorError, match=phrase):
        read(content)


def test_percentiles_are_within_one_percent_and_never_low():
    rng, delays = Random(3), Delays()
    samples = sorted(int(rng.lognormvariate(13, 2)) for _ in range(20_001))
    for sample in samples:
        delays.add(sample)
    found = delays.percentiles()
    for key, share in ("p50_ms", 0.5), ("p99_ms", 0.99), ("p999_ms", 0.999):
        exact = samples[math.ceil(share * len(samples)) - 1] / MS
        assert exact <= found[key] <= 1.01 * exact
    assert found["max_ms"] == samples[-1] / MS
