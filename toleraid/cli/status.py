from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.monitor.verdict import condition, describe_safety, is_damaged, next_steps

from .arguments import Array, Json
from .output import print_json, say
from .progress import progress_bar
from .report import show_status


def status(array: Array, as_json: Json = False) -> None:
    """Show the state of an array and its members."""
    show_status(array, as_json)


def initialise(array: Array, as_json: Json = False) -> None:
    """Write zeros to all blank space, while the array is served, so that `release` need not.

    Waits for that, and exits 1 unless the array is then clean and wholly in use.
    """
    location = locate(array)
    request(location, "initialise")
    with progress_bar(location):
        report = request(location, "wait")
    if as_json:
        print_json(report)
    if report["used_bytes"] < report["size_bytes"] or report["state"] != "clean":
        advice = report["note"] or "See the log. A trim makes space blank again, so unmount the array first."
        raise OperatorError(f"Array {report['name']} is not ready for md, and is {report['state']}. {advice}")
    if not as_json:
        say(f"Array {report['name']} has no blank space.")


def wait(array: Array, as_json: Json = False) -> None:
    """Wait until no sync, rebuild or catch-up is left.

    Exits 1 if the array stays degraded, or has lost or disputed blocks.
    """
    location = locate(array)
    with progress_bar(location):
        report = request(location, "wait")
    if as_json:
        print_json(report)
    if report["state"] in ("degraded", "failed") or is_damaged(report):
        verdict = f"Array {report['name']} stays {condition(report)}: {describe_safety(report)}."
        raise OperatorError(
            " ".join(filter(None, [verdict, report["note"], next(next_steps(report, array), None)]))
        )
    if not as_json:
        say(f"Array {report['name']} is {report['state']}.")
