import os
from pathlib import Path

from toleraid.daemon.common.location import absolute, locate


def test_roots_arrays_are_in_etc_and_their_sockets_in_run(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert locate("tank").config == Path("/etc/toleraid/tank.toml")
    assert locate("tank").control_socket == Path("/run/toleraid/tank.control")
    assert locate("/etc/toleraid/tank.toml").control_socket == locate("tank").control_socket


def test_other_users_arrays_follow_xdg(monkeypatch, folder):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("XDG_CONFIG_HOME", "relative/is/ignored")
    assert locate("tank").config == folder / ".config/toleraid/tank.toml"
    monkeypatch.setenv("XDG_CONFIG_HOME", str(folder / "xdg"))
    assert locate("tank").config == folder / "xdg/toleraid/tank.toml"


def test_long_names_are_cut_between_characters_and_keep_separate_sockets(folder):
    first, second = (locate(f"{folder}/{'盘' * 40}{end}.toml") for end in "ab")
    assert first.name == "盘" * 21
    assert first.control_socket != second.control_socket


def test_dot_dot_after_a_link_leads_where_the_kernel_would(folder):
    (folder / "a/b").mkdir(parents=True)
    (folder / "link").symlink_to(folder / "a/b")
    assert absolute(f"{folder}/link/../disk") == f"{folder}/a/disk"
    assert absolute(f"{folder}/link/disk") == f"{folder}/link/disk"
