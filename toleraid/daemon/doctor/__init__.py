"""Checks of the machine and of drives, each with its fix. They change nothing."""

from .drives import check_drives
from .findings import Finding
from .machine import check_machine

__all__ = ["Finding", "check_drives", "check_machine"]
