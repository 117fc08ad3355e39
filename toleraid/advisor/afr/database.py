"""A scratch DuckDB database that keeps to its memory, and fetches nothing."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from ..errors import AdvisorError

Database = duckdb.DuckDBPyConnection

_MEMORY_MIB = 1024
_MOST_THREADS = 4  # Each has buffers of its own, which must all fit in that memory.


@contextmanager
def scratch_database(memory_mib: int = _MEMORY_MIB) -> Iterator[Database]:
    with tempfile.TemporaryDirectory(prefix="toleraid-afr-") as folder:
        settings: dict[str, str | bool | int | float | list[str]] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "memory_limit": f"{memory_mib}MiB",
            "threads": min(len(os.sched_getaffinity(0)), _MOST_THREADS),
            "preserve_insertion_order": False,
        }
        try:
            # In a file, tables are compressed, and what does not fit in memory spills beside it.
            with duckdb.connect(str(Path(folder, "scratch.duckdb")), config=settings) as database:
                database.execute("SET enable_progress_bar = false; PRAGMA disable_checkpoint_on_shutdown")
                yield database
        except duckdb.OutOfMemoryException:
            raise AdvisorError(
                f"These files need more than {memory_mib} MiB of memory, or more room in {folder}. "
                f"Give --memory {2 * memory_mib}m, or set TMPDIR to a larger disk."
            ) from None
        except (duckdb.OperationalError, duckdb.FatalException) as error:
            raise AdvisorError(
                f"DuckDB could not go on in {folder}: {str(error).splitlines()[0].rstrip('.')}. "
                "If that disk is full, set TMPDIR to a folder with more room."
            ) from None
        except RuntimeError as error:
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise error.__cause__ from None
            raise


def folder_of(database: Database) -> Path:
    """For other scratch files, which are removed with it."""
    query = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    return Path(database.execute(query).fetchall()[0][0]).parent


def count_of(database: Database, query: str) -> int:
    """Of a query that gives one number."""
    return int(database.execute(query).fetchall()[0][0] or 0)
