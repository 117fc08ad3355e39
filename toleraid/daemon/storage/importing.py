"""Finding the arrays on some drives, and writing a lost config again. No drive is written."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple
from uuid import UUID

from toleraid.engine import Muster, Sighting, muster

from ..common.errors import OperatorError
from ..common.location import Location, absolute, config_folder
from ..config.file import check_storable, read_tables
from . import udev
from .creation import write_config
from .discovery import scan
from .names import stable_name


class FoundArray(NamedTuple):
    mustered: Muster[Sighting]
    """With any drives whose start is overwritten."""
    paths: list[str]
    """Of its drives, and of any that was removed and could still rescue it."""
    overwritten: list[str]
    config: Path | None
    """The one that it has in the usual folder."""


def find_arrays(devices: Sequence[str]) -> tuple[list[FoundArray], list[str]]:
    """On these, or else on every drive of the machine. Also gives a sentence for each drive in trouble."""
    whole = scan(
        list(dict.fromkeys(stable_name(absolute(device)) for device in devices)) or udev.candidates()
    )
    configs, found = _configs_in(config_folder()), []
    for uuid in dict.fromkeys(seen.superblock.array for seen in whole.sightings):
        own = whole.of_array(uuid)
        mustered = muster(own.sightings)
        drives = muster(own.sightings, with_removed=True)
        paths = sorted(seen.path for seen in (drives.present | drives.too_small).values())
        found.append(
            FoundArray(mustered, paths, [p for p in paths if p in own.overwritten], configs.get(uuid))
        )
    return sorted(found, key=lambda array: array.mustered.state.name), whole.remarks


def import_array(
    location: Location, devices: Sequence[str], uuid: UUID | None
) -> tuple[FoundArray, list[str]]:
    """As `find_arrays`, for the one whose config it wrote."""
    if location.config.exists():
        raise OperatorError(f"{location.config} already exists, and was left as it is. Choose another name.")
    arrays, remarks = find_arrays(devices)
    array = _pick(arrays, location, uuid, were_named=bool(devices), remarks=remarks)
    state = array.mustered.state
    if other := config_of(state.array, location):
        raise OperatorError(f"Array {state.name} already has the config {other}, so none was written.")
    # A member that is away is looked for where it was. Whatever else comes there is only read.
    away = [e.last_path for e in state.members if e.uuid not in array.mustered.present and e.last_path]
    paths = list(dict.fromkeys([*array.paths, *away]))
    for path in paths:
        check_storable(path)
    with ExitStack() as undo:
        write_config(location, state.array, paths, undo)
        undo.pop_all()
    return array, remarks


def config_of(array: UUID, near: Location) -> Path | None:
    """In the usual folder, or beside that config."""
    return (_configs_in(config_folder()) | _configs_in(near.config.parent)).get(array)


def _pick(
    arrays: list[FoundArray], location: Location, uuid: UUID | None, were_named: bool, remarks: list[str]
) -> FoundArray:
    if uuid:
        matches = [array for array in arrays if array.mustered.state.array == uuid]
    else:
        matches = [
            array for array in arrays if array.mustered.state.name == location.name
        ] or arrays * were_named
    if len(matches) == 1:
        return matches[0]
    if not arrays:
        where = "those drives" if were_named else "this machine's drives"
        raise OperatorError(" ".join([f"Found no array on {where}, so no config was written.", *remarks]))
    listed = ", ".join(f"{array.mustered.state.name} ({array.mustered.state.array})" for array in arrays)
    raise OperatorError(f"Found {listed}. No config was written: choose one with --uuid, or name its drives.")


def _configs_in(folder: Path) -> dict[UUID, Path]:
    configs = {}
    for file in sorted(folder.glob("*.toml")):
        with suppress(OperatorError, LookupError, TypeError, ValueError, AttributeError):
            configs[UUID(read_tables(Location(str(file), file))["array"]["uuid"].strip())] = file
    return configs
