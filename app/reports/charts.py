"""The parts of a report. Charts are plain data until the page asks matplotlib to draw them."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from app.reports.clock import Clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which most colour-blind readers can tell apart.
COLOURS = ("#56b4e9", "#d55e00", "#009e73", "#555555", "#e69f00", "#cc79a7", "#0072b2", "#b8a800")
INK = "#1b2733"
LETTER = 5.2  # about the width of one, in points
STYLE: Any = {
    # Users' labels stay text: they are never read as formulas, and the browser's fonts show any script.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0.02,
    "lines.markersize": 3.5,
}


def colour(index: int) -> str:
    """Of the state or other item at this position."""
    return COLOURS[index % len(COLOURS)]


class Curve(NamedTuple):
    """`kind` is line, dashed, dots or band. A band runs along its lower edge and back along its upper."""

    kind: str
    x: Float[np.ndarray, " point"]
    y: Float[np.ndarray, " point"]
    colour: str = INK
    label: str = ""


class Noted(NamedTuple):
    """A cell of a table, with small print under it."""

    text: str
    note: str


@dataclass
class Chart:
    """Curves along time or some other axis."""

    title: str
    x_axis: str | Clock  # its label, or the study's time
    curves: list[Curve] = field(default_factory=list)
    wide: bool = False
    from_zero: bool = False
    forecast: float | None = None  # shaded from here on
    key: dict[str, str] = field(default_factory=dict)  # each label's colour, if not those of the curves
    shares: bool = False  # heights are shown in percent
    paint: "Callable[[Axes], None] | None" = None  # draws what is no curve
    height: float = 0  # in points, if not the usual one
    left: float = 50  # the margin for labels, in points

    def __post_init__(self) -> None:
        self.key = self.key or {curve.label: curve.colour for curve in self.curves if curve.label}

    def svg(self) -> str:
        width, height = (735, 210) if self.wide else (235, 150)
        return as_svg(self._draw, width, self.height or height, margins=(self.left, 34, 24, 6))

    def _draw(self, axes: "Axes") -> None:
        for kind, x, y, shade, _ in self.curves:
            if kind == "band":
                axes.fill(x, y, color=shade, alpha=0.2)
            else:
                axes.plot(x, y, {"line": "-", "dashed": "--", "dots": "o"}[kind], color=shade)
        clock = self.x_axis if isinstance(self.x_axis, Clock) else Clock(named=self.x_axis)
        axes.set_xlabel(clock.axis)
        axes.locator_params("y", nbins=4)
        axes.grid(axis="y", alpha=0.3)
        if self.from_zero:
            axes.set_ylim(bottom=0)
        if self.shares:
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
        if self.paint:
            self.paint(axes)
        low, high = axes.set_xlim(axes.get_xlim())
        if self.forecast is not None and self.forecast < high:
            axes.axvspan(self.forecast, high, color=INK, alpha=0.08, linewidth=0)
        if clock.origin:
            axes.set_xticks(*clock.ticks(low, high, 8 if self.wide else 3))


@dataclass
class Section:
    """A heading of the report, and what stands under it."""

    title: str
    text: str = ""
    charts: list[Chart] = field(default_factory=list)
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str | float | Noted]] = ()
    images: dict[str, str] = field(default_factory=dict)  # caption -> data address
    points: Sequence[str] = ()
    diagram: Callable[[], str] | None = None  # gives SVG

    @property
    def is_empty(self) -> bool:
        return not (self.charts or self.rows or self.images or self.points)


def as_svg(draw: "Callable[[Axes], None]", width: float, height: float, margins: Sequence[float] = (0, 0, 0, 0)) -> str:
    """An element for the page. Sizes are in points, and the margins are left, below, right and above.

    Margins are given, for matplotlib's layout engines would draw everything twice.
    """
    from matplotlib import rc_context  # slow to import
    from matplotlib.figure import Figure

    left, below, right, above = np.divide(margins, [width, height] * 2)
    with rc_context(STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # of glyphs that it lacks
        figure = Figure(figsize=(width / 72, height / 72))
        draw(figure.add_axes((left, below, 1 - left - right, 1 - below - above)))
        figure.savefig(
            stream := io.StringIO(), format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    return "<svg" + stream.getvalue().partition("<svg")[2]


def band(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str = INK) -> Curve:
    """The area between two curves."""
    return Curve("band", np.append(x, x[::-1]), np.append(lower, upper[::-1]), colour)


def trace(values: Float[np.ndarray, " turn"], shade: str = COLOURS[6], most_points: int = 200) -> Curve:
    """Values in the order in which they came, thinned evenly."""
    kept = np.unique(np.linspace(0, len(values) - 1, most_points).round().astype(int))
    return Curve("line" if len(kept) > 2 else "dots", kept + 1.0, values[kept], shade)


def embed_file(path: Path) -> str:
    """A picture as a data address."""
    return f"data:image/{path.suffix[1:].lower()};base64,{base64.b64encode(path.read_bytes()).decode()}"
