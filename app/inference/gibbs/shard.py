"""Some groups as the kernels take them, and the way back from the kernels' statistics to the model's weights."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy import sparse, special
from torch import Tensor
from torch.nn import functional

from app.inference.gibbs.kernels.arrays import HALVINGS, Paths, SufficientStatistics, Values
from app.inference.gibbs.topology import build_topology, memberships
from app.inference.kernel_inputs import array
from app.kernels import KNOT_SHIFT, Responses
from app.model.base import Model
from app.model.batch import Batch
from app.model.counters import ExtendedStates
from app.model.weights import Point, gradient


@dataclass(frozen=True)
class SweepSettings:
    """The sampler's tuning. None of it changes the law of the paths by more than `sampled_error`."""

    shard_cells: int = 2**21  # nodes times knots, padding included
    shard_nodes: float = math.inf
    huge_cells: int = 2**20
    sampled_error: float = 1e-5  # that cutting a series short may leave, as a share of a jump's probability
    exact_error: float = 1e-11
    most_segments: int = 2**21  # of one node
    updates_at_once: int = 4000  # of a node's path: some 20 ms, beside which a call costs little
    burn_in: int = 20  # sweeps after the start, before a path counts as a draw
    # For rates that are a module. The step does change the law.
    step: float | None = None  # the longest
    module_cells: int = 2**15  # in a shard on a CPU, whose cache it should suit
    most_colours: int | None = None  # that a sweep redraws. With fewer than all, only the score counts


class BaseShard:
    """A batch, with a model's present values on it. Call `load` again whenever the weights have changed."""

    interacts: bool
    log_scales: Float[np.ndarray, " group"]  # of what was divided out of the potentials

    def __init__(self, model: Model, batch: Batch, settings: SweepSettings) -> None:
        self.model = model
        self.batch = batch
        self.settings = settings
        self.group = array(batch.graph.group, np.int64)
        self.extended = ExtendedStates(model.rates, batch.groups)

    def by_group(self, values: Float[np.ndarray, " node"]) -> Float[np.ndarray, " group"]:
        """Sums."""
        return np.bincount(self.group, values, len(self.batch.groups))

    def adjacency(self) -> sparse.csr_array:
        """[node, node]: who is linked to whom, in either direction."""
        index = self.batch.link_index.cpu().numpy()
        links = sparse.csr_array((np.ones(index.shape[1], bool), tuple(index)), [len(self.group)] * 2)
        return links + links.T

    def mean_score(self, statistics: list[Any]) -> Point:
        """The gradient of the log-likelihood at the loaded weights, by Fisher's identity.

        It is the mean over chains, each with weights that sum to 1.
        """
        raise NotImplementedError

    def scores(self, statistics: list[Any]) -> Float[np.ndarray, "chain weight"]:
        """`mean_score` for each chain alone."""
        return np.array([self.mean_score([each]) for each in statistics])

    def lag(self, statistics: list[Any]) -> Float[np.ndarray, "chain group"]:
        """What a time step takes off the log-likelihood."""
        return np.zeros((len(statistics), len(self.batch.groups)))


class Shard(BaseShard):
    """For declared rates."""

    def __init__(self, model: Model, batch: Batch, settings: SweepSettings) -> None:
        super().__init__(model, batch, settings)
        assert model.contact_rates is not None
        self.rates = model.contact_rates
        self.targets = tuple(map(tuple, self.extended.targets.tolist()))
        # An unused channel stands in for none, as kernels take no empty tuple.
        self.channels = tuple(range(max(1, len(self.rates.channels))))
        self.topology, self.into, self.out_of = build_topology(self.rates, self.extended, batch)
        self.members = memberships(self.rates, batch)
        self.num_pools = 0 if self.members is None else int(self.members[0].max()) + 1
        self.scores_pools = self.num_pools > 0 and any(each.covariates for each in self.rates.channels)
        self.interacts = len(self.topology.links) > 0 or self.num_pools > 0
        self.tested = tuple(batch.result_index.cpu().numpy())  # the node and knot of each result
        self.results = batch.results[*batch.result_index]
        self.reference = np.zeros((batch.graph.num_nodes, batch.num_steps, len(self.channels)))
        self.load()
        self.reference += self.faint_pressure(share=0.05, seeds=0.05)

    @torch.enable_grad()
    def load(self, exactly: bool = False) -> None:
        """Compute `values` from the weights, and keep the graph for `score`. `exactly` sums longer series."""
        model = self.model
        batch = self.batch
        rates = self.rates
        table = rates.short_table(batch)
        table = functional.pad(table, (0, 1 + len(self.channels) - table.shape[-1]))
        links = batch.graph.edge_weight.expand(len(self.channels), -1)
        if batch.links is not None and rates.channels:
            links = rates.link_weights(batch)
        links = functional.pad(links, (0, 1)).T  # the last stands for no link
        log_fits = model.log_potentials(self.results, batch.dtype)
        log_initial = model.log_initial(batch)
        infectivity = rates.infectivity(batch) if self.num_pools else table.new_zeros(0, 0, 0)
        if self.extended.copies > 1:
            base = self.extended.base
            table = table[:, :, base]
            log_fits = log_fits[:, base]
            log_initial = log_initial[:, base]
        curves, dilutions, first = rates.curves(batch) if rates.responds else (table[:0, 0, 0, 0], table[:0, 0, 0], 0)
        self.terms = table, log_fits, log_initial, (received := links[self.into]), infectivity, curves, dilutions
        self.responses = (
            Responses(array(curves, np.float64), array(dilutions, np.float64), first) if len(curves) else None
        )

        fits, fit_scales = _scaled(log_fits)
        initial, initial_scales = _scaled(log_initial)
        potentials = np.ones((len(initial), batch.num_steps + 1, len(self.targets)))
        potentials[self.tested] = fits
        if batch.record:
            potentials *= self.topology.fits
        self.log_scales = self.by_group(initial_scales + np.bincount(self.tested[0], fit_scales, len(initial)))
        self.infectivity = array(infectivity, np.float64)
        self.values = Values(
            table=array(table, np.float64),
            slopes=array(table[..., 1:].sum(3), np.float64),
            received=array(received, np.float64),
            sent=array(links[self.out_of], np.float64),
            initial=initial,
            potentials=potentials,
            reference=self.reference,
            limits=_limits(
                self.settings.sampled_error if self.interacts and not exactly else self.settings.exact_error
            ),
            spare_terms=self.extended.longest_chain,
        )

    @property
    def size(self) -> float:
        """The cost of a sweep, in nodes times steps."""
        return self.reference[..., 0].size

    def refer_to(self, statistics: list[SufficientStatistics], share: float, seeds: float) -> None:
        """Make the reference what each node felt in those sweeps, and a `faint_pressure`."""
        widths = np.diff(self.topology.knots)[self.group, :, None].clip(min=1e-300)
        self.reference[:] = np.mean([each.pressure for each in statistics], 0) / widths + self.faint_pressure(
            share, seeds
        )

    def faint_pressure(self, share: float, seeds: float) -> Float[np.ndarray, "node step channel"]:
        """That of `share` of a node's neighbours, or less: it causes about `seeds` more jumps than need no contact.

        Where contact is strong each such jump starts an outbreak, which redrawing one node at a time cannot put out.
        """
        topology = self.topology
        table = self.values.table
        full = self._full_pressure()
        widths = np.diff(topology.knots)[topology.group]
        slopes = self.values.slopes.max((1, 2))[topology.row]
        caused = np.einsum("nsc,ns,nc->n", full, widths, slopes)
        unprovoked = (table[..., 0] * table[..., 1:].any(-1)).max((1, 2, 3))[topology.row] * widths.sum(1)
        return full * np.minimum(share, (seeds + unprovoked) / caused.clip(min=1e-300))[:, None, None]

    def _full_pressure(self) -> Float[np.ndarray, "node step channel"]:
        """The most that a node can feel."""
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
        if self.responses is not None:
            peaks = np.maximum.accumulate(self.responses.curves, axis=1)
            diluted = pressure * self.responses.dilutions[topology.row][:, topology.epochs]
            knot = ((diluted.view(np.int64) >> KNOT_SHIFT) - self.responses.first + 1).clip(0, peaks.shape[1] - 1)
            pressure = np.where(self.responses.dilutions[0, 0] > 0, peaks[self.channels, knot], pressure)
        return pressure

    def new_statistics(self, scores: bool = True) -> SufficientStatistics:
        """Without `scores` they hold only the marginals and the evidence, and the sweeps are quicker."""
        values = self.values
        nodes = len(self.topology.group)
        return SufficientStatistics(
            marginals=np.zeros(values.potentials.shape),
            table_gradient=np.zeros(values.table.shape)[: None if scores else 0],
            link_gradient=np.zeros(values.received.shape)[: None if self.rates.weighs_links else 0],
            beta_gradient=np.zeros(nodes),
            pressure=np.zeros(self.reference.shape),
            evidence=np.zeros(nodes),
            infectivity_gradient=np.zeros(self.infectivity.shape)[: None if self.scores_pools else 0],
            curve_gradient=np.zeros(self.terms[-2].shape),
            dilution_gradient=np.zeros(self.terms[-1].shape),
        )

    def mean_score(self, statistics: list[SufficientStatistics]) -> Point:
        """In one backward pass."""
        by_chain = (
            (s.table_gradient, s.marginals[self.tested], s.marginals[:, 0], s.link_gradient, *s[-3:])
            for s in statistics
        )
        total = self.terms[0].new_zeros(())
        with torch.enable_grad():
            for term, slopes in zip(self.terms, zip(*by_chain, strict=True), strict=True):
                if term.requires_grad and len(slopes[0]):  # only its gradient counts, so the total may be NaN
                    total = total + (term * torch.as_tensor(sum(slopes)).to(term)).sum()
        return gradient(total, self.model, retain=True) / len(statistics)

    def log_density(self, paths: Paths) -> tuple[float, Point]:
        """Of one chain's paths together with the results, and its gradient. There must be no pools."""
        from app.inference.gibbs.kernels.density import path_density

        statistics = self.new_statistics()
        value = path_density(np.array(self.targets), self.topology, self.values, self.responses, paths, statistics)
        return value + self.log_scales.sum(), self.mean_score([statistics])


def _scaled(logs: Float[Tensor, "row state"]) -> tuple[Float[np.ndarray, "row state"], Float[np.ndarray, " row"]]:
    """Ratios to each row's largest, and the log of that: densities can pass the range of a float."""
    scales = logs.detach().amax(1).nan_to_num(neginf=0.0)
    return array((logs.detach() - scales[:, None]).exp(), np.float64), array(scales, np.float64)


@cache
def _limits(error: float) -> Float[np.ndarray, " terms"]:
    ticks = np.geomspace(1e-12, 2**HALVINGS, 4000)
    tails = special.pdtrc(np.arange(2**HALVINGS)[:, None] + 1, ticks) / -np.expm1(-ticks)
    return np.where(tails < error, ticks, 0.0).max(1)
