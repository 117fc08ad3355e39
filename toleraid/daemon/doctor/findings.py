from dataclasses import dataclass
from typing import Literal

Verdict = Literal["ok", "note", "warning", "problem"]
"""A problem puts the array at risk. A warning costs speed or a feature, or could not be ruled out."""


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Verdict
    detail: str
    fix: str | None = None
