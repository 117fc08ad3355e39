"""Gives a served array a kernel block device, and keeps it connected across restarts of the daemon.

It reaches the daemon only through its sockets, and reads no config. It needs `common` and `systemd`.
"""
