"""The cheapest redundancy that is as safe as the default."""

import re
from dataclasses import dataclass
from fractions import Fraction

from ..mttdl import mttdl_years

_WIDEST_DEFAULT = 64
_MOST_DEFAULT_PARITY = 8
WIDEST = 2 * _WIDEST_DEFAULT
MOST_PARITY = 2 * _MOST_DEFAULT_PARITY


@dataclass(frozen=True)
class Scheme:
    data: int
    parity: int

    @classmethod
    def parse(cls, text: str) -> "Scheme":
        if not (found := re.fullmatch(r"\s*(\d{1,3})\s*\+\s*(\d{1,3})\s*", text)):
            raise ValueError(f"{text!r} is not DATA+PARITY, such as 6+3, or 1+2 for three copies")
        scheme = cls(int(found[1]), int(found[2]))
        if (
            not scheme.data
            or not 1 <= scheme.parity <= _MOST_DEFAULT_PARITY
            or scheme.width > _WIDEST_DEFAULT
        ):
            raise ValueError(
                f"{scheme} must have data, 1 to {_MOST_DEFAULT_PARITY} parities, "
                f"and at most {_WIDEST_DEFAULT} drives in all"
            )
        return scheme

    def __str__(self) -> str:
        return f"{self.data}+{self.parity}"

    @property
    def width(self) -> int:
        return self.data + self.parity

    @property
    def cost(self) -> Fraction:
        return Fraction(self.width, self.data)


@dataclass(frozen=True)
class Choices:
    default: Scheme
    max_width: int
    max_parity: int
    repair_hours: float

    def mttdl_years(self, scheme: Scheme, afr_percent: float) -> float:
        return mttdl_years(scheme.data, scheme.parity, afr_percent / 100, self.repair_hours)

    def cheapest(self, afr_percent: float, target_years: float) -> Scheme | None:
        """It survives as many failures as the default does. Of two that cost the same, the narrower."""
        schemes = [
            Scheme(data, parity)
            for parity in range(self.default.parity, self.max_parity + 1)
            for data in range(1, self.max_width - parity + 1)
        ]
        schemes.sort(key=lambda scheme: (scheme.cost, scheme.width))
        return next((each for each in schemes if self.mttdl_years(each, afr_percent) >= target_years), None)

    def saved_percent(self, scheme: Scheme) -> float:
        return float(100 * (1 - scheme.cost / self.default.cost))
