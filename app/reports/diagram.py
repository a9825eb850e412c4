"""The states as a column of boxes, which suits a narrow page. Jumps lead down on the right and up on the left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

LETTER, LINE, LANE = 6.6, 14, 14  # pixels
MOST_STATES = 12


class Box(NamedTuple):
    label: str
    colour: str
    top: float
    height: float


class Jump(NamedTuple):
    path: str
    by_contact: bool


class Label(NamedTuple):
    text: str
    x: float
    y: float
    anchor: str


@dataclass
class Diagram:
    """The column is centred on x = 0."""

    half: float  # of a box's width
    boxes: list[Box] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    left: float = 0.0
    width: float = 0.0
    height: float = 0.0


def draw_states(
    states: Mapping[str, str], jumps: Mapping[tuple[int, int], Sequence[str]], by_contact: set[tuple[int, int]]
) -> Diagram | None:
    """`states` gives each label's colour, and `jumps` the lines of text beside each arrow."""
    if len(states) > MOST_STATES:
        return None
    diagram = Diagram(half=max(30.0, 10 + 4.2 * max(map(len, states))))
    far = {side: [jump for jump in jumps if side * (jump[1] - jump[0]) > 1] for side in (1, -1)}
    ports: dict[tuple[tuple[int, int], int], float] = {}  # where a far jump meets each of its two boxes
    top = 4.0
    for at, (label, colour) in enumerate(states.items()):
        height = 34.0
        for own in far.values():
            used = 0.0
            for jump in sorted(
                (jump for jump in own if at in jump), key=lambda jump: (jump[0] == at, -jump[0] - jump[1])
            ):
                used += LINE * len(jumps[jump]) + 3 if jump[0] == at else 11
                ports[jump, at] = top + used
            height = max(height, used + 9)
        diagram.boxes.append(Box(label, colour, top, height))
        lines = max(len(jumps.get(jump, ())) for jump in ((at, at + 1), (at + 1, at)))
        top += height + max(40, 18 + LINE * lines)
    reach = {}
    for side, own in far.items():
        near = [jump for jump in jumps if jump[1] - jump[0] == side]
        widths = [
            LETTER * len(line) + (diagram.half if jump in own else 12) for jump in near + own for line in jumps[jump]
        ]
        lane = max([diagram.half, *widths]) + 12
        for jump in near:
            upper, lower = (diagram.boxes[at] for at in sorted(jump))
            ends, x = (upper.top + upper.height + 1, lower.top - 1)[::side], 8 * side * (jump[::-1] in jumps)
            diagram.jumps.append(Jump(f"M{x} {ends[0]}V{ends[1] - 2 * side}", jump in by_contact))
            _write(diagram, jumps[jump], x + 9 * side, (sum(ends) + LINE * len(jumps[jump])) / 2 - 4, side)
        for jump in sorted(own, key=lambda jump: abs(jump[1] - jump[0])):
            leaves, arrives, edge = ports[jump, jump[0]], ports[jump, jump[1]], side * (diagram.half + 1)
            diagram.jumps.append(
                Jump(f"M{edge} {leaves}H{side * lane}V{arrives}H{edge + 2 * side}", jump in by_contact)
            )
            _write(diagram, jumps[jump], edge + 5 * side, leaves - 4, side)
            lane += LANE
        reach[side] = round(lane)
    last = diagram.boxes[-1]
    diagram.left, diagram.width, diagram.height = -reach[-1], reach[-1] + reach[1], last.top + last.height + 4
    return diagram


def _write(diagram: Diagram, lines: Sequence[str], x: float, bottom: float, side: int) -> None:
    for at, line in enumerate(reversed(lines)):
        diagram.labels.append(Label(line, x, bottom - LINE * at, "start" if side > 0 else "end"))
