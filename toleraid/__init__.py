"""Linux software RAID in which a slow drive does not make a slow array."""

__version__ = "0.1.0"
