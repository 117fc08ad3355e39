"""Running one of our own modules in a fresh interpreter."""

import os
import sys


def module_command(module: str) -> list[str]:
    """-P keeps the working folder, which anyone may have written to, off the import path."""
    return [sys.executable, "-P", "-m", module]


def module_environment() -> dict[str, str]:
    """Makes the child import the same copy of toleraid as we did."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
