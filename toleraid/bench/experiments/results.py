"""What an experiment hands back. The field names are the keys of `--json` output."""

from dataclasses import dataclass, field

Point = tuple[float, float]


@dataclass
class Table:
    title: str
    rows: list[dict[str, str | float]]
    """Each by column heading, which names the unit."""


@dataclass
class Claim:
    """Something that the paper's text states, beside what we measure."""

    what: str
    paper: str
    here: str


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    lines: dict[str, list[Point]]
    marks: dict[str, list[Point]] = field(default_factory=dict)
    """Points that stand alone, such as the paper's."""
    log_x: bool = False
    log_y: bool = False


@dataclass
class Result:
    setup: str
    tables: list[Table]
    claims: list[Claim]
    notes: list[str]
    """How our method differs from the paper's."""
    panels: list[Panel]
    verified_reads: int


def scaled(count: int, scale: float) -> int:
    return max(1, round(count * scale))
