"""Histories from the posterior, each at its own draw of the parameters."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from app.answers.parameter_draws import ParameterDraws
from app.answers.stays import NodeIndex
from app.inference.exact.complete import is_complete
from app.inference.exact.histories import ExactHistories
from app.inference.gibbs.chains import CHAINS, Chains, unweighted
from app.inference.gibbs.shard import SweepSettings
from app.model.base import Model
from app.model.events import Events


@dataclass(frozen=True)
class HistorySettings:
    """Work is in the units of `Chains.work`."""

    thinning: int = 4  # sweeps between two histories of a chain
    catch_up: int = 7  # sweeps after the parameters have moved
    node_work: int = 200  # of reading out one history
    link_work: int = 30
    chunk_nodes: int = 2**15
    fewest_exact: int = 32  # histories, which share one pass of the filter
    fewest_in_shard: int = 500  # nodes, that are worth a thread of their own


class HistorySampler:
    """`model` is its own copy, and stands at the parameters of the histories that were last given.

    Where all groups are small, the histories are exact and independent. Otherwise they come from the sweeps: the
    chains take turns, and each moves only when a history is wanted of it.
    """

    def __init__(
        self, model: Model, node_index: NodeIndex, seed: int, chains: int = CHAINS,
        settings: HistorySettings = HistorySettings(),
    ) -> None:  # fmt: skip
        assert model.contact_rates is not None
        self.declaration = model.contact_rates.declaration
        self.model = deepcopy(model)
        self.rng = np.random.default_rng(seed)
        self.settings = settings
        self.node_index = node_index
        self.groups = list(node_index.groups)
        self.size = node_index.size
        links = sum(group.all_links.index.shape[1] for group in self.groups)
        self.reading_work = settings.node_work * self.size + settings.link_work * links
        self.turn, self.owed = 0, np.full(chains, settings.thinning)  # sweeps, before each chain's next history
        self.exact = ExactHistories(self.model, self.groups) if ExactHistories.suits(model, self.groups) else None
        if self.exact is None:
            self._start_chains()

    def affordable(self, work: float, parameters: ParameterDraws) -> int:
        """How many histories it buys."""
        if self.exact:
            return int(work / self.reading_work)
        # A chain that follows the parameters may have a core idle beside it, so it counts twice.
        sweeps = 2 * self.settings.catch_up if parameters.draws else self.settings.thinning
        return int(work / (self.reading_work + (sweeps if self.chains.interacts else 1) * self.sweep_work))

    def draw(self, count: int, parameters: ParameterDraws) -> Iterator[list[Events]]:
        """So many paths of the whole study, with their stages, in lists that share their parameters."""
        settings = self.settings
        drawn = 0
        values = parameters.some(count)
        at_once = 1 + settings.chunk_nodes // self.size
        for at, own in enumerate(values):
            if own != self.model.values():
                for named in self.model.declared_parameters:
                    named.assign(np.array([own[name] for name in named.names]))
                if self.exact is None:
                    self.chains.load()
                    self.owed = self.owed.clip(min=settings.catch_up if at else self.chains.settings.burn_in)
            while (left := count * (at + 1) // len(values) - drawn) > 0:
                found = self.exact and self.exact.draw(min(left, max(at_once, settings.fewest_exact)), self.rng)
                if self.exact and not found:
                    self._start_chains()
                found = found or self._swept(min(left, at_once))
                drawn += len(found)
                yield from (found[first : first + at_once] for first in range(0, len(found), at_once))

    def _start_chains(self) -> None:
        for_two_threads = SweepSettings(shard_nodes=max(self.size / 2, self.settings.fewest_in_shard))
        chains = Chains(self.model, self.groups, len(self.owed), apart=True, seed=self.rng, settings=for_two_threads)
        chains.start()
        self.exact = None
        self.chains = chains
        self.hidden = not all(is_complete(self.model, group) for group in self.groups)  # if not, there is one history
        before = chains.work
        burn_in = chains.settings.burn_in if chains.interacts and self.hidden else 1
        chains.sweep(burn_in, 0)
        self.sweep_work = self.hidden * (chains.work - before) / burn_in / chains.count  # of one chain

    def _swept(self, count: int) -> list[Events]:
        chains = self.chains
        found = list[Events]()
        while len(found) < count:
            due = (self.turn + np.arange(min(count - len(found), chains.count))) % chains.count
            sweeps = self.owed * np.isin(np.arange(chains.count), due) * self.hidden
            chains.run([unweighted(np.ones(each)) for each in sweeps])
            if chains.stuck:
                chains.restore_feasibility()
            self.turn += len(due)
            self.owed[due] = self.settings.thinning
            found += map(chains.history, due.tolist())
        return found
