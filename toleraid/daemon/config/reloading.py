"""What a changed config means for a running daemon."""

from typing import Any, NamedTuple

from ..common.errors import OperatorError
from .schema import Config

_NEED_A_RESTART = ("array.read_only", "nbd.", "io.")
_ONLY_AT_A_START = ("array.force",)


class Reload(NamedTuple):
    config: Config
    """The one to run with: new where that can be applied, and otherwise as it was."""
    changed: list[str]
    pending: list[str]
    """Keys that differ, and take a restart."""

    def describe(self) -> str:
        said = [f"Changed {', '.join(self.changed)}." if self.changed else "No running setting changed."]
        if self.pending:
            said.append(f"A restart is needed for {', '.join(self.pending)}.")
        return " ".join(said)


def plan_reload(running: Config, new: Config) -> Reload:
    if new.array.uuid != running.array.uuid:
        raise OperatorError("array.uuid in the config is now that of another array. Nothing was changed.")
    toggles_emulation = (new.emulation is None) != (running.emulation is None)
    old_keys, new_keys = _flat(running), _flat(new)
    changed, pending = [], ["emulation"] * toggles_emulation
    for key, value in new_keys.items():
        if value == old_keys.get(key, value) or key in _ONLY_AT_A_START:
            continue
        if key.startswith(_NEED_A_RESTART):
            pending.append(key)
        elif isinstance(value, bool):
            changed.append(f"{key} to {str(value).lower()}")  # As TOML spells it.
        else:
            changed.append(f"{key} to {value}" if isinstance(value, str | int | float) else key)
    kept = {
        "array": running.array.model_copy(update={"members": new.array.members}),
        "nbd": running.nbd,
        "io": running.io,
        "emulation": running.emulation if toggles_emulation else new.emulation,
    }
    return Reload(new.model_copy(update=kept), changed, pending)


def _flat(config: Config) -> dict[str, Any]:
    tables = config.model_dump(mode="json")
    return {f"{name}.{key}": value for name, table in tables.items() for key, value in (table or {}).items()}
