from typing import Annotated

import typer

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.text import parse_duration, parse_size

from .arguments import Array, Json, for_daemon, parsed
from .output import print_outcome


def emulate(
    array: Array,
    device: Annotated[
        str | None, typer.Argument(metavar="[DEVICE]", help="One member. Without it, all.")
    ] = None,
    latency: Annotated[str | None, typer.Option(metavar="TIME", help="Added to every operation.")] = None,
    bandwidth: Annotated[str | None, typer.Option(metavar="SIZE", help="Bytes a second.")] = None,
    rpm: Annotated[int | None, typer.Option(min=0, help="Seek and turn as a hard disk does.")] = None,
    seek: Annotated[str | None, typer.Option(metavar="TIME", help="That disk's mean seek.")] = None,
    slowdown: Annotated[float | None, typer.Option(help="Multiplies the time that those add.")] = None,
    pattern: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of slowdowns: steady, rare or periodic.")
    ] = None,
    stall_chance: Annotated[
        float | None, typer.Option(min=0, max=1, help="The share of operations that stall.")
    ] = None,
    stall: Annotated[str | None, typer.Option(metavar="TIME", help="How long they stall.")] = None,
    sector_failure: Annotated[
        float | None, typer.Option(min=0, max=1, help="The share of sectors that need a retry.")
    ] = None,
    correlation: Annotated[
        float | None, typer.Option(min=1, help="Multiplies that for the sector after one.")
    ] = None,
    retry: Annotated[str | None, typer.Option(metavar="TIME", help="How long a retry takes.")] = None,
    fast_fail: Annotated[bool, typer.Option("--fast-fail", help="Let reads turn retries off.")] = False,
    width: Annotated[int | None, typer.Option(min=1, help="Operations served at a time.")] = None,
    hung: Annotated[bool, typer.Option("--hung", help="Hold every operation.")] = False,
    as_json: Json = False,
) -> None:
    """Slow members down on purpose, in an array served with --emulate.

    With no options, it undoes that.
    """
    keys = {
        "latency": None if latency is None else parsed("--latency", parse_duration, latency),
        "bandwidth": None if bandwidth is None else parsed("--bandwidth", parse_size, bandwidth),
        "rpm": rpm,
        "seek": None if seek is None else parsed("--seek", parse_duration, seek),
        "slowdown": slowdown,
        "pattern": pattern,
        "stall_chance": stall_chance,
        "stall": None if stall is None else parsed("--stall", parse_duration, stall),
        "sector_failure": sector_failure,
        "correlation": correlation,
        "retry": None if retry is None else parsed("--retry", parse_duration, retry),
        "fast_fail": fast_fail or None,
        "width": width,
        "hung": hung or None,
    }
    behaviour = {key: value for key, value in keys.items() if value is not None}
    request(locate(array), "emulate", device=device and for_daemon(device), behaviour=behaviour)
    print_outcome(f"Changed the emulation of {device or 'every member'}.", as_json)
