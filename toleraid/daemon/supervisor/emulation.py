"""Which members are slowed on purpose, and by how much."""

from dataclasses import asdict

from ..common.location import Location
from ..common.log import log
from ..common.messages import Message
from ..common.text import format_duration
from ..config.schema import BehaviourTable, EmulationTable, beside_config
from ..storage.backing import identity


class Emulation:
    """A member's own keys are laid over those for all members."""

    def __init__(self, location: Location, table: EmulationTable) -> None:
        self._common = table.over(BehaviourTable())
        self._own = {str(beside_config(location, path)): own for path, own in table.members.items()}
        log("warning", "EMULATED DRIVES: members may be slowed or hung on purpose. Not for real data.")
        self._announce("every member", self._common)
        for path, own in self._own.items():
            if identity(path):
                self._announce(path, own.over(self._common))
            else:
                log("warning", f"emulation.members names {path}, which does not exist.")

    def behaviour(self, path: str) -> Message:
        return asdict(self._own_table(path).over(self._common).behaviour())

    def describe(self, path: str) -> Message:
        """In the config's keys. Giving `own` to `change` restores what the member has now."""
        own = self._own_table(path)
        return {"own": own.model_dump(exclude_unset=True), "effective": own.over(self._common).model_dump()}

    def change(self, path: str | None, table: BehaviourTable) -> None:
        """Replaces one member's own keys, or with no path makes all members alike."""
        if path is None:
            self._common, self._own = table, {}
        else:
            self._own = {named: own for named, own in self._own.items() if not _same_drive(named, path)}
            self._own[path] = table
        self._announce(path or "every member", table.over(self._common))

    def _own_table(self, path: str) -> BehaviourTable:
        table = BehaviourTable()
        for named, own in self._own.items():
            if _same_drive(named, path):
                table = own.over(table)
        return table

    @staticmethod
    def _announce(who: str, table: BehaviourTable) -> None:
        effects = [f"adds {format_duration(table.latency * table.slowdown)} to each operation"]
        if table.rpm:
            effects.append(f"seeks and turns as a {table.rpm} rpm disk")
        if table.pattern != "steady":
            effects.append(f"has {table.pattern} slowdowns")
        if table.sector_failure:
            effects.append(f"needs a retry for {table.sector_failure:.2%} of sectors")
        if table.stall_chance:
            effects.append(f"stalls {table.stall_chance:.1%} of them for {format_duration(table.stall)}")
        log("warning", f"EMULATED: {who} {'hangs' if table.hung else ', and '.join(effects)}.")


def _same_drive(first: str, second: str) -> bool:
    return first == second or ((named := identity(first)) is not None and named == identity(second))
