"""What every program and command shares: errors, the log, paths, sockets, messages, signals and processes.

It loads no library that is slow to import, and only `log` needs the engine's package. It needs no other
folder.
"""
