"""Builds this floor's parts."""

from toleraid.ondisk import Superblock

from ..basics.context import Context
from .member import Member
from .peers import Peers
from .roster import Roster
from .timing import WriteTimer
from .transfers import Transfers


class MembersFloor:
    def __init__(self, context: Context, state: Superblock) -> None:
        self.roster = Roster(
            context.loop,
            context.geometry,
            context.report,
            [Member(entry, context.geometry) for entry in state.members],
            state.removed,
        )
        self.peers = Peers(context.loop, context.geometry.parity, self.roster)
        self.timer = WriteTimer(context.loop, context.settings)
        self.transfers = Transfers(context.loop, context.pool, context.geometry, self.roster, self.timer)
