"""The ground floor: tasks, events, sets of rows, settings and reports.

Promises: nothing here knows of members or does any I/O.
Needs: a loop.
"""
