"""Blocks of a few nodes in close contact, such as the households of a town, as control variates for the sweeps.

Where contact is strong, a sweep can neither start an outbreak in a household nor put one out, for no node can change
alone. The exact solver weighs all such explanations at once, in the *cut* study, which has no links between blocks.
The sweeps need then only find what those links change.

Let `ratio` be the density of a chain's paths in the cut study over that in the whole one. Weighted by it, the paths
follow the cut study's posterior. So ``ratio * (state - cut marginal)`` has a mean of 0 however strong the links are,
and taking it off the state leaves the less noise the less they matter.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from app.inference.exact.solver import MAX_JOINT_STATES, exact_log_likelihood, exact_posterior
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.kernels.arrays import Paths, SufficientStatistics
from app.model.study import Group


class Blocks:
    """The components that are left without the links under the share `weak` of the strongest at either end.

    They are `solvable` if the chains' first shard holds all contacts and no records, pools, responses or changing
    covariates, and its blocks have at most `most_work` joint states times steps. A block's *crossings* bound the jumps
    that its links to others are expected to cause. Beyond `most_crossings` on average, nothing is gained.
    """

    def __init__(
        self, chains: Chains, most_work: float, weak: float = 0.3, faint: float = 0.05, most_crossings: float = 2
    ) -> None:
        self.chains = chains
        shard, *self.lone = chains.shards
        topology = shard.topology
        values = shard.values
        nodes = np.arange(len(shard.topology.group))
        owner = nodes.repeat(np.diff(topology.first))
        other = topology.links["other"]
        rates = (values.received + values.sent) @ values.slopes.max((0, 1, 2))
        graph = sparse.csr_array((rates, (owner, other)), [len(nodes)] * 2)
        strong = graph / graph.max(1).toarray().clip(1e-300).reshape(-1, 1) > weak
        block = sparse.csgraph.connected_components(strong * strong.T)[1]
        self.shard = shard
        self.block = block
        self.inner = block[owner] == block[other]
        self.members = sparse.csr_array((np.ones(len(nodes)), (block, nodes)))  # block node
        self.touched = self.members + self.members @ graph > 0  # the nodes whose density a block's paths enter
        crossings = np.bincount(block[owner], rates * ~self.inner, len(nodes))[block] * topology.knots.max()
        self.faint = crossings < faint
        joint = len(shard.targets) ** np.bincount(block).clip(max=20.0)
        small = joint.max() <= MAX_JOINT_STATES and joint.sum() * shard.batch.num_steps <= most_work
        plain = not (shard.batch.record or shard.batch.changing or shard.num_pools or shard.responses)
        self.solvable = (
            small and plain and crossings.mean() < most_crossings and not any(each.interacts for each in self.lone)
        )

    def solve(self) -> None:
        """Find the cut study's `exact` marginals [node, knot, state], and its posterior for each block.

        Raises InputError if some results cannot be explained without a link.
        """
        shard = self.shard
        first = self.shard.batch.graph.first_node.tolist()
        blocks = [(shard.topology.group[row[0]], np.array(row)) for row in self.members.tolil().rows]
        parts = [_among(shard.batch.groups[group], nodes - first[group]) for group, nodes in blocks]
        self.solved = exact_posterior(shard.model, parts)
        self.exact = np.zeros_like(shard.values.potentials)
        for (group, nodes), each in zip(blocks, self.solved, strict=True):
            self.exact[nodes, shard.batch.report_positions[group][:, None]] = each.marginals
        self.ratios: list[np.ndarray] = []  # of each block's own nodes, in each draw

    def marginals(self, burn_in: int, sweeps: int, apart: int = 8, close: float = 0.01) -> list[np.ndarray]:
        """Like `Chains.marginals`, with a draw after so many sweeps `apart`.

        A node keeps the plain sweeps' marginals if those scatter less between the chains. They may also agree because
        all are stuck, so the controlled ones always win where they are `close`, or the block's links are `faint`.
        """
        draws = sweeps // apart
        means = np.zeros((2, self.chains.count, *self.exact.shape))
        for _ in range(draws):
            statistics = self.chains.sweep(burn_in, apart, scores=False)
            for number, chain in enumerate(self.chains.chains[0]):
                means[:, number] += self._controlled(chain.paths), statistics[0][number].marginals
        controlled, plain = means.std(1).max((2, 3)) / draws
        better = self.faint | (controlled < plain.clip(close))
        for each, chosen in zip(statistics[0], np.where(better[:, None, None], *means), strict=True):
            each.marginals[:] = chosen / draws
        return self.chains.at_reports(statistics)

    def likelihood(self) -> tuple[list[float], float]:
        """After `marginals`: each group's log-likelihood, and a cautious variance of their sum.

        The cut study's likelihood over the whole one's is the mean of the product of the blocks' ratios. This takes
        the product of their means, which is right to first order. And a jump across a link can be too rare to show in
        the draws, so the whole of that correction counts as an error.
        """
        correction = -np.log(np.mean(self.ratios, 0).clip(1e-300))
        by_block = ([each.log_likelihood for each in self.solved] + correction) / self.members.sum(1)
        lone = [exact_log_likelihood(each.model, each.batch.groups).tolist() for each in self.lone]
        variance = correction.sum() ** 2 + correction @ correction
        return self.chains.in_order([self.shard.by_group(by_block[self.block]), *lone]), variance

    def _controlled(self, paths: Paths) -> np.ndarray:
        """The states [node, knot, state], less the control variate."""
        whole = self._density(paths, 1)
        log_ratios = self._density(paths, self.inner[:, None]).evidence - whole.evidence
        self.ratios.append(np.exp(self.members @ log_ratios))
        ratios = np.exp(self.touched @ log_ratios)[self.block, None, None]
        return whole.marginals - ratios * (whole.marginals - self.exact)

    def _density(self, paths: Paths, kept: np.ndarray | int) -> SufficientStatistics:
        """With only the `kept` links. Its `evidence` is each node's log density."""
        from app.inference.gibbs.kernels.density import path_density

        shard = self.shard
        values = shard.values._replace(received=shard.values.received * kept)
        found = shard.new_statistics()
        path_density(np.array(shard.targets), shard.topology, values, None, paths, found)
        return found


def _among(group: Group, nodes: np.ndarray) -> Group:
    """These of its nodes alone, with what the exact solver reads."""
    position = np.full(len(group.nodes), -1)
    position[nodes] = range(len(nodes))
    edges = position[group.edge_index].min(0) >= 0
    return replace(
        group,
        nodes=tuple(group.nodes[at] for at in nodes),
        edge_index=position[group.edge_index[:, edges]],
        edge_weight=group.edge_weight[edges],
        results=group.results[:, nodes],
        links=group.links and group.links.among(position[group.links.index].min(0) >= 0, position),
        covariates={name: values[nodes] for name, values in group.covariates.items()},
        presence=None if group.presence is None else group.presence[:, nodes],
    )
