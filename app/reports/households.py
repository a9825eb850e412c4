"""Which nodes a picture shows, household by household."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from app.answers.stays import Roster
from app.model.study import Group
from app.reports.charts import Block

LABEL_LENGTH = 16


class Rows(NamedTuple):
    nodes: Int[np.ndarray, " row"]
    labels: list[str]
    blocks: list[Block]
    caption: str  # what the blocks are


def rows_of(roster: Roster, chosen: Int[np.ndarray, " group"], most: int) -> Rows:
    """The first nodes of these groups. Without a layer of households, each connected group stands for one."""
    groups = [roster.groups[at] for at in chosen[:most]]
    layer, series = _smallest_layer(groups), [group.series for group in roster.groups]
    nodes, blocks, several = list[int](), [], len(set(series)) > 1
    for at, group in zip(chosen, groups, strict=False):
        homes = np.zeros(len(group.nodes), str) if layer is None else group.layers[layer]
        for home in dict.fromkeys(homes.tolist()):
            if not len(members := np.flatnonzero(homes == home)) or (nodes and len(nodes) + len(members) > most):
                break
            label = ": ".join([group.series] * several + [home or "none"] * (layer is not None)) or str(at + 1)
            blocks.append(Block(_short(label), len(nodes), len(members[:most])))
            nodes += (roster.first[at] + members[:most]).tolist()
    caption = f"each {layer}" if layer else "each group of connected nodes" + ", beside its series" * several
    if not several and len(blocks) in (1, len(nodes)):
        blocks = []
    return Rows(
        np.array(nodes),
        [_short(name) for name in roster.names[nodes]],
        blocks,
        f" Lines set off {caption}." * bool(blocks),
    )


def _smallest_layer(groups: list[Group]) -> str | None:
    """The one that cuts the nodes into the most parts."""
    parts = {name: sum(len(set(group.layers[name].tolist())) for group in groups) for name in groups[0].layers}
    return max(parts, key=parts.__getitem__, default=None)


def _short(label: str) -> str:
    return label if len(label) <= LABEL_LENGTH else label[: LABEL_LENGTH - 1] + "…"
