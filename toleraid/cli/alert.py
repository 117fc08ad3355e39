from toleraid.daemon.common.control_client import NotServingError, request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate

from .arguments import Array, Json
from .output import print_outcome
from .report import fetch_status


def alert(array: Array, as_json: Json = False) -> None:
    """Run the config's alert command once, as a test.

    The daemon runs it if there is one, and then logs what it prints. Exits 1 if the command fails.
    """
    location = locate(array)
    try:
        request(location, "test_alert")
    except NotServingError:
        from toleraid.daemon.config.schema import alert_command, load_config
        from toleraid.daemon.monitor.alerts import AlertCommand, facts_of_event, facts_of_status

        alerts = load_config(location).alerts
        command = AlertCommand(alert_command(location, alerts), alerts.timeout)
        try:
            facts = facts_of_status(location, "test", fetch_status(location))
        except OperatorError as error:
            facts = facts_of_event(location, "test", "critical", str(error))
        command.run(facts)
    print_outcome("The alert command ran, and exited 0.", as_json)
