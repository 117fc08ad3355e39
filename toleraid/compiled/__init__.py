"""The modules that every request passes through, as mypyc compiles them from their Python source.

The compiled files lie here, not beside their sources, and their names carry a fingerprint of those
sources. So a process gets them only by calling `use`, and never once the sources have changed.
setup.py reads this module, which must therefore import nothing of toleraid.
"""

import os
import struct
import sys
import zlib
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

SWITCH = "TOLERAID_COMPILED"
"""Set to 0, an installation compiles nothing, and a process uses nothing compiled."""

_HOT = {
    "drives": "device gauge guard intake latencies loop merging polling queue ring share",
    "policy": "copying cost hedging lateness pace past read_plan typical waste",
    "ondisk": "journal stage",
    "engine": "array run volume",
    "engine.basics": "bits events flags ranges settings tasks",
    "engine.members": "extents floor member roster timing transfers",
    "engine.records": "bitmaps copies disputes floor journal losses stage_order stage_ring stale superblocks "
    "unsynced zones",
    "engine.rows": "assisted bands codec deadlines failed_writes gather locks parity "
    "reader trust updates writer",
    "engine.requests": "backlog copier first_writes floor in_place merged_reads payload pending placing "
    "reads replayable spans stage streams trims writes",
    "engine.upkeep": "lagging",
    "nbd": "budget connection fence lingering replies requests wire",
}
MODULES = [f"toleraid.{package}.{module}" for package, names in _HOT.items() for module in names.split()]

_FOLDER = Path(__file__).parent


def is_wanted() -> bool:
    return os.environ.get(SWITCH) != "0"


def fingerprint() -> str:
    """Of whole packages, since compiled code also relies on the types and constants of its neighbours."""
    checksum = zlib.crc32(" ".join(MODULES).encode())
    for package in "coding", *_HOT:
        for source in sorted(_FOLDER.parent.joinpath(*package.split(".")).glob("[!.]*.py")):
            checksum = zlib.crc32(source.read_bytes(), checksum)
    return f"{checksum:08x}"


def file_stem(module: str, sources: str) -> str:
    return f"{module.replace('.', '_')}_{sources}"


def use() -> bool:
    """Makes later imports take the compiled modules. False if they are unwanted, outdated or incomplete."""
    sources = fingerprint()
    files = {module: _FOLDER / (file_stem(module, sources) + EXTENSION_SUFFIXES[0]) for module in MODULES}
    library = _FOLDER / (file_stem("all", sources) + "__mypyc" + EXTENSION_SUFFIXES[0])
    if not is_wanted() or not all(map(_is_whole, (library, *files.values()))):
        return False
    assert not files.keys() & sys.modules.keys(), "compiled and interpreted classes do not mix"
    sys.meta_path.insert(0, _Finder(files))
    return True


def _is_whole(file: Path) -> bool:
    """Loading what an interrupted build left would kill us. An ELF file ends with its section table."""
    try:
        with file.open("rb") as opened:
            magic, table_at, entry_bytes, entries = struct.unpack("=5s35xQ10xHH", opened.read(62))
        return bool(magic == b"\x7fELF\2" and table_at + entry_bytes * entries <= file.stat().st_size)
    except (OSError, struct.error):
        return False


class _Finder:
    def __init__(self, files: dict[str, Path]) -> None:
        self._files = files

    def find_spec(self, name: str, _path: Sequence[str] | None, _target: object = None) -> ModuleSpec | None:
        return spec_from_file_location(name, self._files[name]) if name in self._files else None
