"""Sizes, durations and addresses as people type and read them. Parsers raise ValueError."""

import re
from decimal import Decimal

_NUMBER = r"(\d{1,20}(?:\.\d{1,20})?)"
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmgt])(?:i?b)?|b?)", re.ASCII)
_DURATION_TERM = re.compile(_NUMBER + r"\s*(us|ms|min|sec|s|m|h|d)\s*", re.ASCII)
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_ADDRESS = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


def parse_size(text: str) -> int:
    """Every suffix is binary."""
    if not (match := _SIZE.fullmatch(text.strip().lower())):
        raise ValueError(f"{text!r} is not a size such as 4096, 64k, 50m or 2GiB")
    power = " kmgt".index(match[2] or " ")
    return int(Decimal(match[1]) * (1 << 10 * power))


def parse_duration(text: str) -> float:
    """In seconds, which is also the unit of a bare number."""
    terms = text.strip().lower()
    if re.fullmatch(_NUMBER, terms, re.ASCII):
        return float(terms)
    if not terms or _DURATION_TERM.sub("", terms):
        raise ValueError(f"{text!r} is not a duration such as 500us, 2ms, 30s, 15m or 1h30m")
    seconds = sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_TERM.findall(terms))
    return round(seconds, 12)  # Or 200us would show as 0.00019999999999999998.


def parse_address(text: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(text.strip().lower())
    if not match or not 0 < int(match[3]) < 65536:
        raise ValueError(f"{text!r} is not a HOST:PORT such as 127.0.0.1:10809 or [::1]:10809")
    return match[1] or match[2], int(match[3])


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def format_size(size_bytes: float) -> str:
    for power, unit in (5, "PiB"), (4, "TiB"), (3, "GiB"), (2, "MiB"), (1, "KiB"):
        if size_bytes >= 1 << 10 * power:
            return f"{size_bytes / (1 << 10 * power):.1f}".removesuffix(".0") + f" {unit}"
    return f"{size_bytes:.0f} bytes"


def format_duration(seconds: float) -> str:
    if 0 < seconds < 1:
        return f"{seconds * 1000:.3g} ms"
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def printable(text: str) -> str:
    """Spells out control characters, so a file's name can neither forge a line nor drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
