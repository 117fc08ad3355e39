"""What a floor is built from. Only a `floor.py` takes this; it hands each part what that part uses."""

from random import Random
from typing import NamedTuple

from toleraid.drives import Loop, Pool
from toleraid.ondisk import Geometry

from .reports import Counters, Report
from .settings import LiveSettings


class Context(NamedTuple):
    loop: Loop
    pool: Pool
    geometry: Geometry
    rng: Random
    settings: LiveSettings
    report: Report
    counters: Counters
