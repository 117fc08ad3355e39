"""Checks of the machine and of drives, each with its fix. They change nothing.

It needs `common` and `storage`.
"""
