"""Commands and servers, and a clean-up that no signal cuts short, nor kill -9 of the benchmark."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from toleraid.bench.harness import Word
from toleraid.bench.variation.served import uninterrupted
from toleraid.cli.interruption import interrupt_on_first_signal, interrupted_exit_code
from toleraid.daemon.common.errors import OperatorError

PATIENCE_SECONDS = 60.0

_PR_SET_PDEATHSIG = 1
_POLL_SECONDS = 0.05


def run_detached(work: Callable[[], None]) -> int:
    """Returns an exit code. A child in its own session does the work, and is interrupted if we die."""
    parent = os.getpid()
    sys.stdout.flush()
    with uninterrupted():
        interrupt_on_first_signal()
        if not (child := os.fork()):
            os.setsid()
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    try:
        if child:
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if os.getppid() == parent:
            work()
    except KeyboardInterrupt:
        if child:
            os.kill(child, signal.SIGTERM)
            os.waitpid(child, 0)
        return interrupted_exit_code()
    except OperatorError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    return 0


@contextmanager
def cleaning_up() -> Iterator[ExitStack]:
    stack = ExitStack()
    try:
        yield stack
    except BaseException as error:
        with uninterrupted():
            stack.__exit__(type(error), error, error.__traceback__)
        raise
    with uninterrupted():
        stack.close()


def run(*argv: Word, **options: Any) -> str:
    """Returns what it printed. `options` are those of subprocess.run."""
    words = list(map(str, argv))
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode:
        raise OperatorError(f"{words[0]} exited {done.returncode}: {done.stderr.strip()}")
    return str(done.stdout).strip()


def start(stack: ExitStack, stop: signal.Signals, *argv: Word, **options: Any) -> subprocess.Popen[bytes]:
    """A server that is sent `stop` when the stack unwinds. `options` are those of subprocess.Popen."""

    def end() -> None:
        server.send_signal(stop)
        try:
            server.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()

    with uninterrupted():
        server = subprocess.Popen(
            list(map(str, argv)),
            stdin=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: signal.pthread_sigmask(signal.SIG_SETMASK, ()),
            **options,
        )
        stack.callback(end)
    return server


def comes_up(server: subprocess.Popen[bytes], is_ready: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not is_ready():
        if server.poll() is not None or time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True
