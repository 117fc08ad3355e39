import shutil

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.location import locate

from .arguments import Array, Json
from .output import print_json, print_outcome, say, warn


def check_config(array: Array, as_json: Json = False) -> None:
    """Check an array's config. It opens no drive, and changes nothing."""
    from toleraid.daemon.config.schema import alert_command, load_config
    from toleraid.daemon.storage.discovery import expand

    location = locate(array)
    config = load_config(location)
    warnings = [
        f"{entry}, in array.members, matches nothing now."
        for entry in config.array.members or ()
        if not expand(location, entry)
    ]
    if config.array.force:
        warnings.append("array.force accepts possibly wrong data at every start. Prefer serve --force, once.")
    if (command := alert_command(location, config.alerts)) and not shutil.which(command[0]):
        warnings.append(f"{command[0]}, in alerts.command, is no program that can be run.")
    if config.emulation:
        warnings.append("[emulation] slows members on purpose.")
    for warning in warnings:
        warn(warning)
    if as_json:
        print_json(
            {"config": str(location.config), "warnings": warnings, "settings": config.model_dump(mode="json")}
        )
    else:
        say(f"{location.config} is valid.")


def reload(array: Array, as_json: Json = False) -> None:
    """Apply a changed config to the running daemon, as SIGHUP does.

    If the file has a mistake, nothing changes.
    """
    print_outcome(request(locate(array), "reload"), as_json)
