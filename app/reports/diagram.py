"""The states as a row of boxes. Jumps to the right arch above it, and jumps to the left below."""

from collections.abc import Mapping, Sequence
from typing import Any

from app.reports.charts import INK, LETTER, as_svg, colour


def draw_states(states: Sequence[str], jumps: Mapping[tuple[int, int], list[str]], thick: set[tuple[int, int]]) -> str:
    """As SVG. `jumps` has the lines of text at each arrow."""
    longest = max(len(text) for texts in (states, *jumps.values()) for text in texts)
    spacing = 50 + LETTER * longest
    level = 14 + 11 * max(map(len, jumps.values()))  # the height of an arch with its text, in points
    reaches = [0, *(target - source for source, target in jumps)]
    low = level * min(reaches) - 16
    high = level * max(reaches) + 16

    def draw(axes: Any) -> None:
        axes.set(xlim=(-0.5, len(states) - 0.5), ylim=(low, high))
        axes.set_axis_off()
        boxes = []
        for at, state in enumerate(states):
            style = {"boxstyle": "round,pad=0.8", "facecolor": (colour(at), 0.25), "edgecolor": colour(at)}
            boxes.append(axes.text(at, 0, state, ha="center", va="center", weight="bold", bbox=style).get_bbox_patch())
        for (source, target), lines in jumps.items():
            reach = abs(target - source)
            rise = level * (reach - 1) + 10
            arrow = {
                "arrowstyle": "-|>",
                "connectionstyle": f"arc3,rad={-2 * rise / (spacing * reach)}",
                "patchA": boxes[source],
                "patchB": boxes[target],
                "color": INK,
                "linewidth": 2 if (source, target) in thick else 0.8,
            }
            axes.annotate("", (target, 0), (source, 0), arrowprops=arrow)
            height, side = (rise + 3, "bottom") if target > source else (-rise - 3, "top")
            axes.text((source + target) / 2, height, "\n".join(lines), ha="center", va=side)

    return as_svg(draw, spacing * len(states), high - low)
