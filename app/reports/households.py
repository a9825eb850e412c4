"""Which nodes a picture shows, household by household."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from app.answers.stays import NodeIndex
from app.model.study import Group
from app.reports.charts import Block

LABEL_LENGTH = 16


class Rows(NamedTuple):
    nodes: Int[np.ndarray, " row"]
    labels: list[str]
    blocks: list[Block]
    caption: str  # what the blocks are


def rows_of(node_index: NodeIndex, wanted: Bool[np.ndarray, " node"], most: int) -> Rows:
    """The first that are wanted. Without a layer of households, each connected group stands for one."""
    chosen = np.unique(node_index.group[wanted])[:most]
    layer, several = _smallest_layer([node_index.groups[at] for at in chosen]), len(set(node_index.series)) > 1
    nodes, blocks = list[int](), []
    for at, home, members in _households(node_index, chosen, wanted, layer):
        if nodes and len(nodes) + len(members) > most:
            break
        label = ": ".join([node_index.groups[at].series] * several + [home or "none"] * (layer is not None)) or str(
            at + 1
        )
        blocks.append(Block(_short(label), len(nodes), len(members[:most])))
        nodes += members[:most].tolist()
    caption = f"each {layer}" if layer else "each group of connected nodes" + ", beside its series" * several
    if not several and len(blocks) in (1, len(nodes)):
        blocks = []
    return Rows(
        np.array(nodes),
        [_short(name) for name in node_index.names[nodes]],
        blocks,
        f" Lines set off {caption}." * bool(blocks),
    )


def _households(
    node_index: NodeIndex, chosen: np.ndarray, wanted: np.ndarray, layer: str | None
) -> Iterator[tuple[int, str, np.ndarray]]:
    for at in chosen:
        own = np.flatnonzero(wanted[node_index.first[at] : node_index.first[at + 1]])
        homes = np.zeros(len(own), str) if layer is None else node_index.groups[at].layers[layer][own]
        for home in dict.fromkeys(homes.tolist()):
            yield at, home, node_index.first[at] + own[homes == home]


def _smallest_layer(groups: list[Group]) -> str | None:
    """The one that cuts the nodes into the most parts."""
    parts = {name: sum(len(set(group.layers[name].tolist())) for group in groups) for name in groups[0].layers}
    return max(parts, key=parts.__getitem__, default=None)


def _short(label: str) -> str:
    return label if len(label) <= LABEL_LENGTH else label[: LABEL_LENGTH - 1] + "…"
