"""The first half of a start: finding out what there is, and what each member has missed."""

from toleraid.drives import Loop
from toleraid.ondisk import Geometry, Standing

from ...basics.flags import units_of
from ...basics.reports import Report
from ...members.assembly import Assembly
from ...members.roster import Roster
from ...records.bitmaps import IntentBitmap
from ...records.journal import Journal
from ...records.unsynced import Unsynced
from ...records.zones import Zones
from ..membership import Membership
from .recovery import Recovery


class Inventory:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        report: Report,
        roster: Roster,
        intent: IntentBitmap,
        zones: Zones,
        unsynced: Unsynced,
        journal: Journal,
        membership: Membership,
        recovery: Recovery,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._report = report
        self._roster = roster
        self._intent = intent
        self._zones = zones
        self._unsynced = unsynced
        self._journal = journal
        self._membership = membership
        self._recovery = recovery

    async def take(self, assembly: Assembly) -> None:
        """Attaches the members and loads the bitmaps, writing nothing."""
        state, present = assembly.state, assembly.present
        by_number = {member.number: member for member in self._roster.members}
        for start, end, number in state.stale:
            by_number[number].stale.add(start, end)
        returning = []
        for member, entry in zip(self._roster.members, state.members, strict=True):
            found, member.left_at = present.get(member.uuid), self._loop.now
            if found is None:
                member.reason = assembly.trouble_of(entry)
                if small := assembly.too_small.get(member.uuid):
                    member.path, member.valid_bytes = small.path, 0
                member.standing = Standing.BEHIND if member.is_current else member.standing
                self._report("warning", f"{member} {member.reason}.")
            elif member.standing is Standing.FAILED and not assembly.rescue:
                member.drive, member.path, member.reason = found.queue, found.path, assembly.trouble_of(entry)
                self._report(
                    "warning", f"{member} {member.reason}. `add` it if it is sound, or `replace` it."
                )
            elif member.uuid in assembly.current:
                self._membership.welcome(member, found)
                if found.fence_broken:
                    self._report(
                        "error",
                        f"{member} was overwritten from its start, perhaps into its data. Every read is "
                        "checked against parity until `scrub --repair` has been through the array.",
                    )
            else:
                member.standing = Standing.SPARE if member.slot is None else Standing.BEHIND
                returning.append((member, found))

        await self._load_bitmaps(assembly.is_outdated)
        await self._recovery.check_first_writes(
            {
                m: present[m.uuid].superblock.fresh
                for m in self._roster.serving
                if not present[m.uuid].is_from_backup
            }
        )
        if state.needs_resync or (state.dirty and not self._journal.enabled):
            self._unsynced.distrust(self._intent.flags)
        for member, found in returning:  # Only now is it known what they missed.
            self._membership.welcome(member, found)

    async def _load_bitmaps(self, is_outdated: bool) -> None:
        geometry, current = self._geometry, self._roster.serving
        await self._intent.load(current)
        # Zones of unknown state are kept as they are, never zeroed, and their parity is recomputed.
        doubtful = bytearray(geometry.regions)
        # An outdated state lacks the fresh ranges, without which clear bits mean nothing.
        for first, last in await self._zones.load([] if is_outdated else current):
            regions = units_of(*self._zones.rows_of(range(first, last)), geometry.region_bytes)
            doubtful[regions.start : regions.stop] = b"\1" * len(regions)
            self._intent.mark(regions)
        self._roster.check()
        self._unsynced.distrust(doubtful)
