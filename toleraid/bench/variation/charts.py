"""Axes and marks, as SVG. Colours and line styles come from the page's classes."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Self

Point = tuple[float, float]

_WIDTH, _HEIGHT = 520, 320
_TOP, _BOTTOM = 14, 272
_LEAST_LEFT, _LEAST_RIGHT_MARGIN, _TITLE_WIDTH = 68, 20, 28
_CHARACTER_WIDTH, _LINE_HEIGHT = 7.7, 15
"""Of a digit in the widest of the usual fonts, since the reader's is not known."""
_MOST_TICKS = 7


@dataclass(frozen=True)
class Axis:
    title: str
    ticks: Sequence[tuple[float, str]]
    """The first and the last are its ends."""
    logarithmic: bool = False

    @classmethod
    def linear(cls, title: str, highest: float, label: Callable[[float], str] = "{:,.10g}".format) -> Self:
        """From zero, so that heights can be compared."""
        highest = highest or 1.0
        step = next(
            step for step in _round_numbers(highest / 10, highest * 10) if highest / step < _MOST_TICKS - 1
        )
        values = [step * number for number in range(math.ceil(highest / step - 1e-9) + 1)]
        return cls(title, [(value, label(value)) for value in values])

    @classmethod
    def log(cls, title: str, lowest: float, highest: float) -> Self:
        every = _round_numbers(lowest / 10, highest * 10)
        for values in every, every[::3]:  # Only the powers of ten, if the rest would crowd.
            first = max(index for index, value in enumerate(values) if value <= lowest)
            last = min(index for index, value in enumerate(values) if value >= highest and index > first)
            if last - first < _MOST_TICKS + 2:
                break
        return cls(title, [(value, f"{value:,.10g}") for value in values[first : last + 1]], logarithmic=True)

    def share(self, value: float) -> float:
        """How far along it the value lies."""
        scale = math.log if self.logarithmic else float
        start, end = scale(self.ticks[0][0]), scale(self.ticks[-1][0])
        return min(1.0, max(0.0, (scale(value) - start) / (end - start)))


class Chart:
    def __init__(self, x: Axis, y: Axis) -> None:
        self._x, self._y = x, y
        self._marks: list[str] = []
        self._left = max(_LEAST_LEFT, _TITLE_WIDTH + _widest(y), _width(x.ticks[0][1]) // 2 + 1)
        self._right = _WIDTH - max(_LEAST_RIGHT_MARGIN, _width(x.ticks[-1][1]) // 2 + 1)

    def line(self, points: Iterable[Point], classes: str, name: str) -> None:
        self._mark("polyline", f'points="{self._path(points)}"', f"line {classes}", name)

    def band(self, lower: Sequence[Point], upper: Sequence[Point], classes: str, name: str) -> None:
        self._mark("polygon", f'points="{self._path([*lower, *reversed(upper)])}"', f"band {classes}", name)

    def dot(self, point: Point, classes: str, name: str) -> None:
        place = f'cx="{self._across(point[0]):.1f}" cy="{self._down(point[1]):.1f}" r="4.5"'
        self._mark("circle", place, f"dot {classes}", name)

    def svg(self, description: str) -> str:
        parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(description)}">']
        x_labelled = _spaced(self._x, self._across, lambda label: _width(label) + _CHARACTER_WIDTH)
        y_labelled = _spaced(self._y, self._down, lambda _: _LINE_HEIGHT)
        for value, label in self._x.ticks:
            x = f"{self._across(value):.1f}"
            parts.append(f'<path class="grid" d="M{x} {_TOP}V{_BOTTOM}"/>')
            if value in x_labelled:
                parts.append(f'<text x="{x}" y="{_BOTTOM + 18}" text-anchor="middle">{escape(label)}</text>')
        for value, label in self._y.ticks:
            y = f"{self._down(value):.1f}"
            parts.append(f'<path class="grid" d="M{self._left} {y}H{self._right}"/>')
            if value in y_labelled:
                parts.append(
                    f'<text x="{self._left - 7}" y="{y}" dy="4" text-anchor="end">{escape(label)}</text>'
                )
        for axis, place in (
            (self._x, f"translate({(self._left + self._right) // 2} {_HEIGHT - 8})"),
            (self._y, f"translate(14 {(_TOP + _BOTTOM) // 2}) rotate(-90)"),
        ):
            parts.append(f'<text transform="{place}" text-anchor="middle">{escape(axis.title)}</text>')
        return "".join([*parts, *self._marks, "</svg>"])

    def _mark(self, tag: str, place: str, classes: str, name: str) -> None:
        self._marks.append(f'<{tag} class="{escape(classes)}" {place}><title>{escape(name)}</title></{tag}>')

    def _path(self, points: Iterable[Point]) -> str:
        return " ".join(f"{self._across(x):.1f},{self._down(y):.1f}" for x, y in points)

    def _across(self, value: float) -> float:
        return self._left + self._x.share(value) * (self._right - self._left)

    def _down(self, value: float) -> float:
        return _BOTTOM - self._y.share(value) * (_BOTTOM - _TOP)


def _width(label: str) -> int:
    return math.ceil(len(label) * _CHARACTER_WIDTH)


def _widest(axis: Axis) -> int:
    return max(_width(label) for _, label in axis.ticks)


def _spaced(axis: Axis, place: Callable[[float], float], room: Callable[[str], float]) -> list[float]:
    """The ticks to label: each that is clear of the last."""
    kept = [axis.ticks[0]]
    for value, label in axis.ticks[1:]:
        if abs(place(value) - place(kept[-1][0])) >= (room(label) + room(kept[-1][1])) / 2:
            kept.append((value, label))
    return [value for value, _ in kept]


def _round_numbers(lowest: float, highest: float) -> list[float]:
    """1, 2, 5, 10 and so on, from a power of ten, and covering both."""
    powers = range(math.floor(math.log10(lowest)), math.ceil(math.log10(highest)) + 1)
    return [step * 10.0**power for power in powers for step in (1, 2, 5)]
