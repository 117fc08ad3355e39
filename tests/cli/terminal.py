"""Running a command with some of its streams on a terminal."""

import os
import select
import subprocess
import termios
from contextlib import contextmanager

from tests.system.tools import eventually
from toleraid.daemon.common.launch import module_command, module_environment


class Terminal:
    def __init__(self):
        self.keys, self.line = os.openpty()
        termios.tcsetwinsize(self.line, (24, 80))
        self.shown = b""

    def read(self):
        while select.select([self.keys], [], [], 0)[0]:
            self.shown += os.read(self.keys, 1 << 16)
        return self.shown

    def expect(self, text):
        eventually(lambda: text.encode() in self.read())

    def finish(self, process):
        eventually(lambda: self.read() and process.poll() is not None)
        return process.returncode


@contextmanager
def on_terminal(*words, streams):
    terminal = Terminal()
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | dict.fromkeys(streams, terminal.line)
    environment = {**module_environment(), "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen(
        [*module_command("toleraid"), *map(str, words)], env=environment, **options
    ) as process:
        try:
            yield terminal, process
        finally:
            process.kill()
            os.close(terminal.keys)
            os.close(terminal.line)
