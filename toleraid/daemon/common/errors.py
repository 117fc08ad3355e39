class OperatorError(Exception):
    """The message names the cause, says whether data is safe, and what to do."""

    exit_code = 1


class UsageError(OperatorError):
    """The command line itself is wrong."""

    exit_code = 2
