"""A private PostgreSQL cluster, which runs as an unprivileged user and listens only on a Unix socket."""

import pwd
import shutil
import signal
import subprocess
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.pgbench.lifetime import comes_up, run, start
from toleraid.bench.harness import Word
from toleraid.bench.histogram import Histogram
from toleraid.daemon.common.errors import OperatorError

CLIENTS = 16

_USER = "postgres"
_SETTINGS = (
    "listen_addresses=",
    "shared_buffers=256MB",
    # Each would fall into some runs and not others.
    "autovacuum=off",
    "checkpoint_timeout=1h",
    # Segments are then reused, and no commit waits for a new one to be zeroed.
    "min_wal_size=256MB",
    "max_wal_size=512MB",
)


def find_programs() -> Path:
    """Of Debian's newest version."""
    servers = Path("/usr/lib/postgresql").glob("*/bin/postgres")
    if newest := max(servers, key=lambda server: float(server.parts[-3]), default=None):
        return newest.parent
    raise OperatorError("This benchmark needs Debian's postgresql, which scripts/test installs.")


class Cluster:
    def __init__(self, stack: ExitStack, programs: Path, data: Path, home: Path) -> None:
        """Makes both folders. The socket and logs go in `home`, so that they are not on the array."""
        self._programs, self._home = programs, home
        for folder in data, home:
            folder.mkdir(mode=0o700)
            shutil.chown(folder, _USER)
        # With none of the caller's environment, whose PGHOST could name a real server.
        self._as_user: dict[str, Any] = {
            "user": _USER,
            "group": pwd.getpwnam(_USER).pw_gid,
            "extra_groups": [],
            "cwd": home,
            "env": {"PGHOST": str(home), "PGDATA": str(data), "LC_ALL": "C"},
        }
        self._run("initdb", "--auth=trust", "--no-sync")
        with (log := home / "server.log").open("wb") as errors:
            words: list[Word] = [programs / "postgres", "-k", home, *(f"--{each}" for each in _SETTINGS)]
            # SIGQUIT stops it without a checkpoint. The data is worth nothing.
            server = start(stack, signal.SIGQUIT, *words, stdout=errors, stderr=errors, **self._as_user)
        if not comes_up(server, self._is_ready):
            raise OperatorError(f"PostgreSQL did not start: {log.read_text().strip()}")

    def version(self) -> str:
        return self._sql("SHOW server_version").split()[0]

    def load(self, scale: int) -> None:
        self._run("pgbench", "--initialize", "--quiet", f"--scale={scale}")

    def checkpoint(self) -> None:
        self._sql("CHECKPOINT")

    def transact(self, per_second: int, seconds: int, seed: int) -> Histogram:
        pace = f"--rate={per_second}", f"--time={seconds}", f"--client={CLIENTS}", f"--random-seed={seed}"
        self._run("pgbench", "--no-vacuum", "--protocol=prepared", "--log", "--log-prefix=run", *pace)
        (log,) = self._home.glob("run.*")
        lines = log.read_text().splitlines()
        log.unlink()
        return latencies_in(lines)

    def _is_ready(self) -> bool:
        return not subprocess.run([self._programs / "pg_isready", "--quiet"], **self._as_user).returncode

    def _sql(self, statement: str) -> str:
        return self._run("psql", "--no-psqlrc", "--tuples-only", "--command", statement)

    def _run(self, program: str, *words: Word) -> str:
        return run(self._programs / program, *words, **self._as_user)


def latencies_in(log: Iterable[str]) -> Histogram:
    """Under a rate, the third field runs from when the transaction was due, so it includes the last."""
    times = [line.split()[2] for line in log]
    if not times or not all(map(str.isdigit, times)):
        raise OperatorError("pgbench's transactions failed, or there were none.")
    return Histogram(Counter(int(microseconds) / 1e6 for microseconds in times))
