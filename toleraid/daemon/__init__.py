"""The supervisor and the engine process, and what prepares drives for them.

Nothing is imported here: a command that only talks to a running daemon should not wait for
pydantic or liburing to load, and the engine process must never load pydantic at all.
"""
