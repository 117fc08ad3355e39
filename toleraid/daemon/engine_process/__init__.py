"""The process that runs the volume and the NBD server. It never waits for the supervisor.

It is handed open drives and sockets, perhaps by a supervisor of the last release, whose messages it must
still understand. It needs `common`.
"""
