"""What happens with no client: starting, recovery, rebuild, resync, scrub, repairs, lagging and membership.

Promises: redundancy is restored by itself, most urgent work first, in steps that leave clients their turn.
Whatever mends is crosschecked.
Needs: `rows`, `records` and `members`.
"""
