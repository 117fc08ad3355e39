"""What a user may choose. The command line imports this without the extra."""

import re
from enum import StrEnum
from typing import NamedTuple

from ..errors import quoted

WIDEST_SCHEME = 32


class Placement(StrEnum):
    RANDOM = "random"
    SPREAD = "spread"
    """As evenly over the failure domains as they allow."""


class Scheme(NamedTuple):
    data: int
    parity: int

    @classmethod
    def parse(cls, text: str) -> "Scheme":
        if not (found := re.fullmatch(r"\s*(\d{1,9})\s*\+\s*(\d{1,9})\s*", text)):
            raise ValueError(f"{quoted(text)} is not data+parity, such as 6+2, or 1+2 for three copies")
        scheme = cls(int(found[1]), int(found[2]))
        if not scheme.data or scheme.width > WIDEST_SCHEME:
            raise ValueError(f"a scheme has at least 1 data chunk and at most {WIDEST_SCHEME} in all")
        return scheme

    @property
    def width(self) -> int:
        return self.data + self.parity

    def __str__(self) -> str:
        return f"{self.data}+{self.parity}"
