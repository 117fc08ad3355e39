"""Mean time to data loss of one stripe whose drives fail independently."""

from .markov import independent_losses, stripe_mttf

HOURS_PER_YEAR = 365 * 24


def mttdl_years(data: int, parity: int, afr: float, repair_hours: float) -> float:
    """`afr` is a fraction: failures per drive-year. At zero the result is infinite."""
    return stripe_mttf(independent_losses(data + parity, parity, afr), HOURS_PER_YEAR / repair_hours)
