"""Some groups as the kernels take them."""

from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from scipy import special
from torch import Tensor

from app.inference.gibbs.kernels.arrays import HALVINGS, SufficientStatistics, Values
from app.inference.gibbs.topology import build_topology, memberships
from app.inference.kernel_inputs import array, as_targets
from app.model.base import Model
from app.model.batch import Batch
from app.model.weights import vector_jacobian_product

SAMPLED_ERROR, EXACT_ERROR = 1e-5, 1e-11  # that cutting a series short may leave, as a share of a jump's probability
FIRST_SHARE, FIRST_SEEDS = 0.05, 0.05  # for the first reference; see `faint_pressure`


class Shard:
    """A batch, with a model's present values on it. Call `load` again whenever the weights have changed."""

    values: Values

    def __init__(self, model: Model, batch: Batch) -> None:
        assert model.contact_rates is not None
        self.model, self.batch, self.rates = model, batch, model.contact_rates
        self.targets = as_targets(self.rates.targets)
        # The stages of a state feed one channel here. An unused one stands in for none, as kernels take no empty tuple.
        self.merged = [at for at, each in enumerate(self.rates.channels) if each.state < len(model.states)]
        self.channels = tuple(range(max(1, len(self.merged))))
        self.topology, self.into, self.out_of = build_topology(self.rates, batch, self.merged)
        self.members = memberships(self.rates, batch, self.merged)
        self.num_pools = 0 if self.members is None else int(self.members[0].max()) + 1
        self.scores_pools = self.num_pools > 0 and any(each.covariates for each in self.rates.channels)
        self.chain = self.rates.longest_chain
        self.interacts = len(self.topology.links) > 0 or self.num_pools > 0
        self.reference = np.zeros((batch.graph.num_nodes, batch.num_steps, len(self.channels)))
        self.load()
        self.reference += self.faint_pressure(FIRST_SHARE, FIRST_SEEDS)

    @torch.no_grad()
    def load(self, error: float | None = None) -> None:
        model, batch = self.model, self.batch
        table, weights = self._table().cpu().numpy(), np.pad(self._link_weights().T.cpu().numpy(), [(0, 1), (0, 0)])
        potentials, log_scales = model.potential_grid(batch)
        self.log_scales = log_scales.sum(1).cpu().numpy()
        initial = model.log_initial(batch)
        shift = initial.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        self.log_scales += batch.graph.pool(shift[:, 0]).cpu().numpy()
        limits = _limits(error or (SAMPLED_ERROR if self.interacts else EXACT_ERROR))
        if self.num_pools:
            self.infectivity = array(self._infectivity(), np.float64)
        self.values = Values(
            table=np.ascontiguousarray(table),
            slopes=np.ascontiguousarray(table[..., 1:].sum(3)),
            received=np.ascontiguousarray(weights[self.into]),
            sent=np.ascontiguousarray(weights[self.out_of]),
            initial=array((initial - shift).exp(), np.float64),
            potentials=array(potentials, np.float64),
            reference=self.reference,
            limits=limits,
            spare_terms=self.chain,
        )

    def faint_pressure(self, share: float, seeds: float) -> Float[np.ndarray, "node step channel"]:
        """That of `share` of a node's neighbours, or less: it causes about `seeds` more jumps than need no contact.

        Where contact is strong each such jump starts an outbreak, which redrawing one node at a time cannot put out.
        """
        topology, table, full = self.topology, self.values.table, self._full_pressure()
        widths = np.diff(topology.knots)[topology.group]
        slopes = self.values.slopes.max((1, 2))[topology.row]
        caused = np.einsum("nsc,ns,nc->n", full, widths, slopes)
        unprovoked = (table[..., 0] * table[..., 1:].any(-1)).max((1, 2, 3))[topology.row] * widths.sum(1)
        return full * np.minimum(share, (seeds + unprovoked) / caused.clip(min=1e-300))[:, None, None]

    def _full_pressure(self) -> Float[np.ndarray, "node step channel"]:
        """Were all of a node's neighbours to press on it."""
        topology = self.topology
        changes = np.zeros((len(topology.group), self.batch.num_steps + 1, len(self.channels)))
        node = np.arange(len(topology.group)).repeat(np.diff(topology.first))
        np.add.at(changes, (node, topology.links["start"]), self.values.received)
        np.subtract.at(changes, (node, topology.links["stop"]), self.values.received)
        pressure = changes.cumsum(1)[:, :-1].clip(min=0)
        if self.members is not None:
            for pool, channel in zip(self.members[0].T, self.members[1], strict=True):
                sent = np.bincount(pool + 1, self.infectivity[topology.row, 0, channel])
                pressure[..., channel] += (sent[pool + 1] * (pool >= 0))[:, None]
        return pressure

    def new_statistics(self, scores: bool = True) -> SufficientStatistics:
        """Without `scores` it holds only the marginals and the evidence, and the sweeps are quicker."""
        values, nodes = self.values, len(self.topology.group)
        table_gradient = np.zeros((len(values.table) * scores, *values.table.shape[1:]))
        link_gradient = np.zeros((len(values.received) * self.rates.weighs_links, len(self.channels)))
        sums = np.zeros(values.potentials.shape), table_gradient, link_gradient, np.zeros(nodes)
        infectivity_gradient = np.zeros(self.infectivity.shape if self.scores_pools else (0, 0, 0))
        return SufficientStatistics(*sums, np.zeros(self.reference.shape), np.zeros(nodes), infectivity_gradient)

    def by_group(self, values: Float[np.ndarray, " node"]) -> Float[np.ndarray, " group"]:
        return np.bincount(self.topology.group, values, len(self.batch.groups))

    def scores(self, statistics: list[SufficientStatistics]) -> Float[np.ndarray, "chain weight"]:
        """The gradient of the log-likelihood by Fisher's identity, from tallies whose weights sum to 1."""
        model, batch, (node, time) = self.model, self.batch, self.batch.result_index.cpu().numpy()
        with torch.enable_grad():
            log_fits = model.log_potentials(batch.results[*batch.result_index], batch.dtype), model.log_initial(batch)
            terms = [self._table(), *(each.nan_to_num(neginf=0.0) for each in log_fits)]
            terms += [self._infectivity()] if self.scores_pools else []
            terms += [self._link_weights().T] if self.rates.weighs_links else []
            found = []
            for stats in statistics:
                slopes = [stats.table_gradient, stats.marginals[node, time], stats.marginals[:, 0]]
                slopes += [stats.infectivity_gradient] * self.scores_pools
                if self.rates.weighs_links:
                    slopes.append(np.zeros((len(terms[-1]) + 1, len(self.channels))))
                    np.add.at(slopes[-1], self.into, stats.link_gradient)
                found.append([slope[: len(term)] for term, slope in zip(terms, slopes, strict=True)])
            return vector_jacobian_product(terms, found, model)

    def _table(self) -> Float[Tensor, "row epoch state exit column"]:
        table = self.rates.short_table(self.batch)[..., [0, *(at + 1 for at in self.merged)]]
        return torch.nn.functional.pad(table, (0, 1 + len(self.channels) - table.shape[-1]))

    def _link_weights(self) -> Float[Tensor, "channel link"]:
        if self.batch.links is None or not self.rates.channels:
            return self.batch.graph.edge_weight.expand(len(self.channels), -1)
        return self.rates.link_weights(self.batch)[self.merged]

    def _infectivity(self) -> Float[Tensor, "row epoch channel"]:
        return self.rates.infectivity(self.batch)[..., self.merged]


@cache
def _limits(error: float) -> Float[np.ndarray, " terms"]:
    ticks = np.geomspace(1e-12, 2**HALVINGS, 4000)
    tails = special.pdtrc(np.arange(2**HALVINGS)[:, None] + 1, ticks) / -np.expm1(-ticks)
    return np.where(tails < error, ticks, 0.0).max(1)
