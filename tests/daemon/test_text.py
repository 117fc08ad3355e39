import pytest

from toleraid.daemon.common.text import (
    format_duration,
    format_size,
    parse_address,
    parse_duration,
    parse_size,
)


@pytest.mark.parametrize(
    ("text", "size"),
    [("4096", 4096), ("64k", 65536), ("64 KiB", 65536), ("1.5M", 3 << 19), ("2gb", 2 << 30), ("8T", 8 << 40)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"), [("30", 30), ("500us", 0.0005), ("2 ms", 0.002), ("15M", 900), ("1h 30min", 5400)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize("parse", [parse_size, parse_duration, parse_address])
@pytest.mark.parametrize(
    "text", ["", "-1", "1e3", "1,5m", "m", "5 x", "1m5", "host:0", "host:65536", "::1:80"]
)
def test_nonsense_is_refused_by_name(parse, text):
    with pytest.raises(ValueError, match=repr(text)):
        parse(text)


def test_formatting():
    assert [format_size(n) for n in (512, 65536, 3 << 29)] == ["512 bytes", "64 KiB", "1.5 GiB"]
    assert [format_duration(s) for s in (0, 0.04, 59.7, 3725)] == ["0 s", "40 ms", "1 min 0 s", "1 h 2 min"]
