"""Cases and figures in words, alike in the terminal and on the page."""

from collections.abc import Iterable

from toleraid.daemon.common.text import format_duration, format_size

from .plan import Case, Pattern, Plan
from .targets import About

_PATTERNS = {
    Pattern.RANDOM_READ: "random reads",
    Pattern.READ: "sequential reads",
    Pattern.RANDOM_WRITE: "random writes",
    Pattern.WRITE: "sequential writes",
    Pattern.RANDOM_MIX: "random reads and writes",
}


class Labels:
    """Names a case by what tells it from the others."""

    def __init__(self, cases: Iterable[Case]) -> None:
        every = [_facets(case) for case in cases]
        self._varied = [key for key in every[0] if len({facets[key] for facets in every}) > 1]
        self.headings = [key for key in every[0] if key in (*self._varied, "Policy", "Drives")]

    def cells(self, case: Case) -> list[str]:
        facets = _facets(case)
        return [facets[heading] for heading in self.headings]

    def setting(self, case: Case, without: str = "") -> str:
        """All but the policy and the drives. Empty if the cases share it."""
        facets = _facets(case)
        return ", ".join(f"{key.lower()} {facets[key]}" for key in self.headings[:-2] if key != without)

    def name(self, case: Case) -> str:
        return ", ".join(filter(None, (self.setting(case), case.policy, case.drives)))


def describe(plan: Plan, about: About) -> list[str]:
    cases = plan.cases()
    shapes, depths = {case.shape for case in cases}, {case.depth for case in cases}
    if len(shapes) == 1:
        chunk_bytes, parity = shapes.pop()
        array = f"Array {about.name}" if about.name else "A temporary array on files"
        array += f": {about.members - parity}+{parity}, {format_size(chunk_bytes)} chunks"
    else:
        array = f"Temporary arrays on files: {about.members} members"
    array += f", {about.consistency}."
    if about.latency_seconds:
        at_once = f", and serve {about.width} at a time" if about.width else ""
        array += f" Emulated drives take {seconds(about.latency_seconds)}{at_once}."
    if plan.slowdown > 1:
        array += f" A slow one takes {plan.slowdown:g} times as long."
    depth = f" at depth {depths.pop()}" if len(depths) == 1 else ""
    if rates := sorted({case.rate for case in cases if case.rate}):
        depth = f", arriving at random at {', '.join(map(str, rates))} a second,"
    load = f"{format_size(plan.block_bytes)} {_PATTERNS[plan.pattern]}{depth}"
    runs = f"Each case has {plan.runs} runs of {seconds(plan.run_seconds)}, interleaved."
    return [array, f"{load} over {format_size(plan.span_bytes)}. {runs}"]


def seconds(value: float) -> str:
    return f"{value:g} s" if 1 <= value < 60 else format_duration(value)


def figure(value: float) -> str:
    """To three digits, without an exponent."""
    return f"{value:.{0 if value >= 99.95 else 1 if value >= 9.995 else 2 if value >= 0.1 else 3}f}"


def percent(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 0.9995 else 1}%}"


def _facets(case: Case) -> dict[str, str]:
    return {
        "Chunk": format_size(case.chunk_bytes).replace(" KiB", "k").replace(" MiB", "m"),
        "Parity": str(case.parity),
        "Depth": str(case.depth),
        "Rate": f"{case.rate}/s",
        "Policy": case.policy.value,
        "Drives": case.drives,
    }
