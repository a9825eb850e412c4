"""How much work a study is. Work is estimated from its size, not by a clock, so that a seed gives one result."""

import numpy as np

from app.model.study import Group, count_nodes

EDGES_PER_NODE = 20  # that cost as much as the node itself
SMC_COST = 35  # of the guide and one run of SMC, in the units of `work`


def work(groups: list[Group], step: float) -> float:
    """The cost of one sweep over these groups side by side, each padded to the longest grid."""
    steps = max((group.end - group.start) / step + len(group.visit_times) for group in groups) + 1
    return steps * sum(len(group.nodes) + len(group.edge_weight) / EDGES_PER_NODE for group in groups)


def thin(groups: list[Group], step: float, most: float) -> list[Group]:
    """The groups, or a fixed random share of them whose `work` is at most `most`. It may be empty."""
    order = np.random.default_rng(0).permutation(len(groups))
    kept = groups
    while kept and (needed := work(kept, step)) > most:
        count = min(len(kept) - 1, int(len(kept) * most / needed))
        kept = [groups[position] for position in np.sort(order[:count])]
    return kept


def effective_groups(groups: list[Group]) -> float:
    """How many groups of equal size would average out noise as well as these do."""
    return count_nodes(groups) ** 2 / sum(len(group.nodes) ** 2 for group in groups)
