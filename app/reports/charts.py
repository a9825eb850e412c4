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


@dataclass
class Chart:
    """Curves, or with `rows` a raster that has one labelled row for each."""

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

    def __post_init__(self) -> None:
        self.key = self.key or {curve.label: curve.colour for curve in self.curves if curve.label}
        self.width, self.height = (960, 300) if self.wide else (310, 190)
        self.left, self.right, self.top = 56, self.width - 14, 8
        if self.rows:
            self.left, self.height = 20 + 7 * max(map(len, self.rows)), 46 + 13 * len(self.rows)
        self.bottom = self.height - 38
        self.x_range = _range([np.array(self.span)] if self.span else [curve.x for curve in self.curves], 0)
        heights = [curve.y for curve in self.curves] + [np.zeros(1)] * self.from_zero
        self.y_range = (len(self.rows), 0) if self.rows else _range(heights, 0.04)
        self.x_ticks = _ticks(min(self.x_range), max(self.x_range), 10 if self.wide else 4)
        self.y_ticks = _ticks(min(self.y_range), max(self.y_range), 4)

    def across(self, value: float) -> float:
        low, high = self.x_range
        return round(self.left + (value - low) / (high - low) * (self.right - self.left), 1)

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
    rows: Sequence[Sequence[str | float]] = ()
    images: dict[str, str] = field(default_factory=dict)  # caption -> data address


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


def _ticks(low: float, high: float, count: int) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    spacing = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= count + 1)
    values = [index * spacing for index in range(math.ceil(low / spacing), math.floor(high / spacing) + 1)]
    return [(value, f"{value:.10g}") for value in values]
