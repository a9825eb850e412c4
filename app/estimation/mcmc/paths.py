"""Chains of paths in which each chain has parameters of its own."""

from dataclasses import replace

import numpy as np
import torch

from app.estimation.mcmc.complete import CompleteLikelihood, DistinctResults
from app.inference.gibbs.chain import Chain
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.shard import Shard
from app.kernels.threads import in_steps
from app.model.declared import DeclaredModel
from app.model.study import Group
from app.model.weights import Point

Loaded = list[CompleteLikelihood]  # of each shard, at one point


class ChainPaths:
    def __init__(self, model: DeclaredModel, groups: list[Group], count: int) -> None:
        self.study = Chains(model, [_until_last_news(group) for group in groups], count)
        self.chains = [
            [own[number] if number < len(own) else Chain(shard) for shard, own in self._by_shard()]
            for number in range(count)
        ]
        self.distinct, self.weights = [DistinctResults(shard) for shard in self.study.shards], model.named.raw
        self.statistics = [[shard.new_statistics() for shard in self.study.shards] for _ in range(count)]  # never read

    def start(self, rng: np.random.Generator) -> None:
        """Paths that are possible at the model's present weights."""
        self.study.rng = rng
        self.study.load()
        self.study.start()
        for chains in self.chains:
            for chain, (shard, own) in zip(chains, self._by_shard(), strict=True):
                chain.place(*(chain if shard.interacts else own[0]).held())

    def load(self) -> Loaded:
        """At the model's present weights."""
        return [CompleteLikelihood(*pair) for pair in zip(self.study.shards, self.distinct, strict=True)]

    def density(self, number: int, loaded: Loaded) -> tuple[float, Point]:
        """The log density of one chain's paths and the results, and its gradient, at the weights that were loaded."""
        found = [likelihood(chain.paths) for likelihood, chain in zip(loaded, self.chains[number], strict=True)]
        terms, slopes = zip(*(pair for _, pairs in found for pair in pairs), strict=True)
        score = torch.autograd.grad(terms, self.weights, slopes, retain_graph=True)[0]
        return sum(value for value, _ in found), score.cpu().numpy()

    def sweep(self, loaded: list[Loaded], sweeps: int, rng: np.random.Generator) -> int:
        """Every chain at its own values. Returns the work."""
        before, jobs = self._work(), []
        for own in zip(self.chains, loaded, self.statistics, strict=True):
            for chain, each, stats in zip(*own, strict=True):
                betas = np.ones(sweeps if each.shard.interacts else 1)
                jobs.append(chain.sweeping(each.shard, betas, 0 * betas, stats, int(rng.integers(2**62))))
        in_steps(jobs)
        return self._work() - before

    def state(self) -> list[torch.Tensor]:
        return [torch.from_numpy(each) for chains in self.chains for chain in chains for each in chain.held()]

    def restore(self, state: list[torch.Tensor]) -> None:
        arrays = iter(each.cpu().numpy() for each in state)
        for chain in (chain for chains in self.chains for chain in chains):
            chain.place(*(next(arrays) for _ in chain.held()))

    def _by_shard(self) -> list[tuple[Shard, list[Chain]]]:
        return list(zip(self.study.shards, self.study.chains, strict=True))

    def _work(self) -> int:
        return sum(chain.work for chains in self.chains for chain in chains)


def _until_last_news(group: Group) -> Group:
    """The paths of a forecast say nothing about the parameters, and would slow them down."""
    times = [
        group.visit_times,
        group.entry,
        *([group.record.times, group.record.until.ravel()] if group.record else []),
    ]
    return replace(group, end=min(float(np.concatenate(times).max()), group.end), report_times=group.report_times[:0])
