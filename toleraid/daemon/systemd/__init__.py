"""Installs the units and the udev rule, and tells systemd how we are. Nothing fails for want of systemd.

It needs `common`.
"""
