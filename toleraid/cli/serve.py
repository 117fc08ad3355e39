from typing import Annotated

import typer

from toleraid.daemon.common.location import absolute, locate
from toleraid.daemon.common.text import parse_address
from toleraid.policy import Policy

from .arguments import Array, parsed


def serve(
    array: Array,
    socket: Annotated[str | None, typer.Option(metavar="PATH", help="The NBD Unix socket.")] = None,
    policy: Annotated[
        Policy | None, typer.Option(case_sensitive=False, help="When reads use parity.")
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT|off", help="Where Prometheus may scrape.")
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Never write to a member.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Accept the risk that a refusal to start has named.")
    ] = False,
    emulate: Annotated[
        bool, typer.Option("--emulate", help="Let `toleraid emulate` slow members down.")
    ] = False,
) -> None:
    """Serve an array over NBD, until SIGTERM or Ctrl-C.

    Options override the config.
    """
    from toleraid.daemon.config.schema import Overrides
    from toleraid.daemon.supervisor import supervisor

    overrides: Overrides = {}
    if socket is not None:
        overrides["nbd"] = {"socket": absolute(socket)}
    if policy is not None:
        overrides["reads"] = {"policy": policy}
    if metrics is not None:
        if metrics.lower() != "off":
            parsed("--metrics", parse_address, metrics)
        overrides["metrics"] = {"listen": metrics}
    if read_only:
        overrides.setdefault("array", {})["read_only"] = True
    if force:
        overrides.setdefault("array", {})["force"] = True
    if emulate:
        overrides["emulation"] = {}
    supervisor.serve(locate(array), overrides)
