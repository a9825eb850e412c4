"""The parts of a report, as plain data. The page's template draws them as SVG, so labels stay the browser's text."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from app.reports.clock import Clock, number_ticks
from app.reports.diagram import Diagram

# Okabe and Ito's palette, which most colour-blind readers can tell apart.
COLOURS = ("#56b4e9", "#d55e00", "#009e73", "#555555", "#e69f00", "#cc79a7", "#0072b2", "#b8a800")
INK = "#1b2733"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class Curve(NamedTuple):
    """`kind` is line, dashed, dots or band. A band runs along its lower edge and back along its upper."""

    kind: str
    x: Float[np.ndarray, " point"]
    y: Float[np.ndarray, " point"]
    colour: str = INK
    label: str = ""


class Mark(NamedTuple):
    x: float
    y: float
    colour: str
    tip: str


class Arrow(NamedTuple):
    x: tuple[float, float]
    y: tuple[float, float]
    colour: str
    opacity: float


class Block(NamedTuple):
    """Rows that belong together, such as a household's."""

    label: str
    first: int
    size: int


class Noted(NamedTuple):
    """A cell of a table, with small print under it."""

    text: str
    note: str


@dataclass
class Chart:
    """Curves, or one labelled row for each of `rows`. It stretches across the page, and its text keeps its size."""

    title: str
    x_label: str
    curves: list[Curve] = field(default_factory=list)
    wide: bool = False
    from_zero: bool = False
    forecast: float | None = None  # shaded from here on
    span: tuple[float, float] | None = None
    rows: list[str] = field(default_factory=list)
    raster: str = ""
    marks: list[Mark] = field(default_factory=list)
    key: dict[str, str] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    shares: bool = False  # heights are shown in percent
    blocks: list[Block] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.key = self.key or {curve.label: curve.colour for curve in self.curves if curve.label}
        self.x_range = _range([np.array(self.span)] if self.span else [curve.x for curve in self.curves], 0)
        heights = [curve.y for curve in self.curves] + [np.zeros(1)] * self.from_zero
        self.y_range = (len(self.rows), 0) if self.rows else _range(heights, 0.04)
        self.x_ticks = self.clock.ticks(*self.x_range, 8 if self.wide else 4)
        self.y_ticks = number_ticks(min(self.y_range), max(self.y_range), 5 if self.wide else 4)
        if self.shares:
            self.y_ticks = [(value, f"{100 * value:.8g}%") for value, _ in self.y_ticks]
        labels = [self.rows or [label for _, label in self.y_ticks], [block.label for block in self.blocks]]
        self.left = 8 + sum(6 + 7 * max(map(len, each)) for each in labels if each)
        self.top, self.height = 8, 280 if self.wide else 190
        if self.rows:
            self.height = 46 + (13 if any(self.rows) else 6) * len(self.rows)
        self.bottom = self.height - 38

    def across(self, value: float) -> float:
        """In percent of the width."""
        low, high = self.x_range
        return round(100 * (value - low) / (high - low), 2)

    def down(self, value: float) -> float:
        low, high = self.y_range
        return round(self.bottom - (value - low) / (high - low) * (self.bottom - self.top), 1)

    def points(self, curve: Curve) -> list[tuple[float, float]]:
        pairs = zip(curve.x.tolist(), curve.y.tolist(), strict=True)
        return [(self.across(x), self.down(y)) for x, y in pairs if math.isfinite(x + y)]


@dataclass
class Section:
    title: str
    text: str = ""
    charts: list[Chart] = field(default_factory=list)
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str | float | Noted]] = ()
    images: dict[str, str] = field(default_factory=dict)  # caption -> data address
    points: Sequence[str] = ()
    diagram: Diagram | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.charts or self.rows or self.images or self.points)


def band(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str = INK) -> Curve:
    return Curve("band", np.concatenate([x, x[::-1]]), np.concatenate([lower, upper[::-1]]), colour)


def embed_file(path: Path) -> str:
    return f"data:image/{path.suffix[1:].lower()};base64,{base64.b64encode(path.read_bytes()).decode()}"


def embed_pixels(pixels: Float[np.ndarray, "row column 3"]) -> str:
    from PIL import Image

    stream = io.BytesIO()
    Image.fromarray(pixels.clip(0, 255).round().astype(np.uint8)).save(stream, "png")
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _range(parts: list[np.ndarray], margin: float) -> tuple[float, float]:
    values = np.concatenate([np.empty(0), *parts])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    room = margin * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1.0
    return low - room, high + room
