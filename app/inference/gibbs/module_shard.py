"""Rates that are a black box, on a time grid: what the sweeps in torch need of them.

A node keeps the rates of a step's start through that step, and may jump twice in it. So a node alone is right to the
second order in the step. Its neighbours' jumps reach it half a step late, and the likelihood is corrected for that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy import sparse
from torch import Tensor

from app.inference.gibbs.shard import BaseShard, SweepSettings
from app.inference.kernel_inputs import array
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import step_chances
from app.model.rates import lookup
from app.model.weights import Point

Path = Int[Tensor, "node time"]
Laws = Float[Tensor, "node step state"]
"""Of each node's next state, given all the present ones."""


class ModuleStatistics(NamedTuple):
    """Weighted sums over the sweeps, like `SufficientStatistics`."""

    marginals: np.ndarray  # node time state
    beta_gradient: np.ndarray  # node
    rates: np.ndarray  # node step state exit
    lag: np.ndarray  # node: what the log-likelihood would gain if news were not late
    evidence: np.ndarray  # node
    score: np.ndarray  # 1 + weight. If it is empty, only the marginals and the evidence are kept


class Colour(NamedTuple):
    """Nodes that can be redrawn together, for no rate depends on two of them."""

    nodes: Int[Tensor, " node"]
    affected: Int[Tensor, " affected"]  # they themselves, and then all whose rates they can change
    owner: Int[Tensor, " affected"]  # a position in `nodes`


class ModuleShard(BaseShard):
    """`reach` is how many links far a node's state is felt. The sweeps raise it when they find it too short."""

    interacts = True  # even a lone node's score comes from its sampled path
    furthest = 4  # links, beyond which a node is taken to reach its whole group

    def __init__(self, model: Model, batch: Batch, settings: SweepSettings) -> None:
        super().__init__(model, batch, settings)
        self.reach = 1
        self.load()
        with torch.no_grad():
            probes = torch.stack([self.rates(path) for path in self._probes()])
        self.least = probes.amin(0)
        self.most = probes.amax(0)
        self._refer(self.least, share=0.05, seeds=0.05)

    @torch.no_grad()
    def load(self, exactly: bool = False) -> None:
        """The module is called anew in every sweep, so only the results and the first states are read here."""
        potentials, scales = self.model.potential_grid(self.batch)
        self.potentials = potentials.double()
        self.first = self.model.log_initial(self.batch).double().exp() * self.potentials[:, 0]
        self.log_scales = array(scales.sum(1), np.float64)

    def rates(self, path: Path) -> Float[Tensor, "node step state exit"]:
        """At the start of each step."""
        rates = self.model.rates
        occupancy = lookup(torch.eye(rates.num_states, device=path.device), path[:, :-1, None])
        return rates(occupancy, self.batch, slice(0, self.batch.num_steps))[:, :, 0].float() * rates.allowed

    def laws(self, rates: Float[Tensor, "node step state exit"], path: Path, widths: Tensor) -> tuple[Laws, Tensor]:
        """Also returns the rates out of each present state. A second jump has half the step, on average."""
        states = path[:, :-1, None]
        targets = lookup(self.model.rates.targets, path[:, :-1])
        own = rates.take_along_dim(states[..., None], 2)[:, :, 0]
        log_stay, first = step_chances(own, widths)
        log_rest, second = step_chances(rates.take_along_dim(targets[..., None], 2), widths[..., None] / 2)
        chances = [log_stay.exp()[..., None], first * log_rest.exp(), (first[..., None] * second).flatten(2)]
        ends = [states, targets, lookup(self.model.rates.targets, targets).flatten(2)]
        return rates.new_zeros(rates.shape[:3]).scatter_add(2, torch.cat(ends, 2), torch.cat(chances, 2)), own

    @cached_property
    def colours(self) -> list[Colour]:
        """By a greedy colouring."""
        near = self.adjacency() + sparse.eye_array(len(self.group))
        reached = sparse.csr_array(sparse.linalg.matrix_power(near.astype(float), self.reach))
        if self.reach > self.furthest:
            members = sparse.csr_array((np.ones(len(self.group)), (self.group, np.arange(len(self.group)))))
            reached = sparse.csr_array(members.T @ members)
        taken = np.zeros(len(self.group), object)  # a bit for each colour that affects the node
        colour = []
        for affected in np.split(reached.indices, reached.indptr[1:-1]):
            used = np.bitwise_or.reduce(taken[affected])
            taken[affected] |= (free := ~used & (used + 1))
            colour.append(free.bit_length())
        found = []
        for nodes in (np.flatnonzero(np.equal(colour, each)) for each in np.unique(colour)):
            owner, affected = reached[nodes].nonzero()
            other = affected != nodes[owner]
            parts = nodes, np.append(nodes, affected[other]), np.append(np.arange(len(nodes)), owner[other])
            found.append(Colour(*(torch.as_tensor(each, device=self.batch.device).long() for each in parts)))
        return found

    def reach_further(self) -> None:
        self.reach += 1
        del self.colours

    @property
    def colour_work(self) -> int:
        """Of redrawing one colour, in the units of `Chains.work`. A module's cost is guessed from its weights."""
        weights = min(sum(each.numel() for each in self.model.rates.parameters()), 2000)
        return int(6e5 + self.potentials.numel() * (25 + weights / 10))

    @property
    def size(self) -> float:
        return len(self.colours) * self.colour_work / 50

    def new_statistics(self, scores: bool = True) -> ModuleStatistics:
        nodes = len(self.group)
        return ModuleStatistics(
            marginals=np.zeros(self.potentials.shape),
            beta_gradient=np.zeros(nodes),
            rates=np.zeros(self.least.shape),
            lag=np.zeros(nodes),
            evidence=np.zeros(nodes),
            score=np.zeros(1 + len(self.model.names) if scores else 0),
        )

    def mean_score(self, statistics: list[ModuleStatistics]) -> Point:
        return np.mean([each.score[1:] for each in statistics], 0)

    def refer_to(self, statistics: list[ModuleStatistics], share: float, seeds: float) -> None:
        self._refer(self.least.new_tensor(np.mean([each.rates for each in statistics], 0)), share, seeds)

    def lag(self, statistics: list[ModuleStatistics]) -> Float[np.ndarray, "chain group"]:
        return np.array([self.by_group(each.lag) for each in statistics])

    def _refer(self, usual: Tensor, share: float, seeds: float) -> None:
        """With a faint rate for every jump, as in `Shard.faint_pressure`."""
        widths = self.batch.widths
        caused = self.most - self.least + 1e-6 * self.model.rates.allowed
        jumps, unprovoked = ((each * widths[..., None, None]).sum(1, keepdim=True) for each in (caused, self.least))
        rates = usual + caused * ((seeds + unprovoked) / jumps.clamp(min=1e-30)).clamp(max=share)
        self.reference = torch.stack([self.laws(rates, path, widths)[0] for path in self._probes(0)], dim=2)

    def _probes(self, random: int = 3) -> list[Path]:
        """All nodes in each state, and then in random ones."""
        *shape, count = self.potentials.shape
        drawn = torch.randint(count, (random, *shape), generator=torch.Generator().manual_seed(0))
        return [path.to(self.batch.device) for path in (*torch.arange(count).view(-1, 1, 1).expand(-1, *shape), *drawn)]
