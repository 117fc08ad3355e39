"""The programs that serve an array, in a folder for each job. tests/test_imports.py has their layers.

No `__init__.py` here imports anything: a command that only talks to a running daemon should not wait for
pydantic or liburing to load, and the engine process must never load pydantic at all.

The modules beside this file are started by name, with `python -m`. After an upgrade, a process of the
earlier release may be the one that starts them, so their names and arguments never change.
"""
