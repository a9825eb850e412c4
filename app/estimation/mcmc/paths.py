"""Chains of paths in which each chain has parameters of its own."""

from copy import copy
from dataclasses import replace

import numpy as np

from app.inference.gibbs.chains import Chains, unweighted
from app.inference.gibbs.shard import Shard
from app.model.declared import DeclaredModel
from app.model.study import Group
from app.model.weights import Point

Loaded = list[Shard]  # at one point


class ChainPaths(Chains):
    """The hidden paths of a posterior over parameters."""

    def __init__(self, model: DeclaredModel, groups: list[Group], count: int) -> None:
        super().__init__(model, [_until_last_news(group) for group in groups], count, apart=True)

    def begin(self, rng: np.random.Generator) -> None:
        """Paths that are possible at the model's present weights."""
        self.rng = rng
        self.load()
        self.start()

    def loaded(self) -> Loaded:
        """Copies of the shards, which keep the model's present weights."""
        self.load()
        return list(map(copy, self.shards))

    def density(self, number: int, loaded: Loaded) -> tuple[float, Point]:
        """The log density of one chain's paths and the results, and its gradient."""
        found = (shard.log_density(own[number].paths) for shard, own in zip(loaded, self.chains, strict=True))
        values, scores = zip(*found, strict=True)
        return sum(values), np.sum(scores, 0)

    def refresh(self, loaded: list[Loaded], sweeps: int, rng: np.random.Generator) -> int:
        """Sweep every chain at its own values. Returns the work."""
        before, self.rng = self.work, rng
        self.run([unweighted(np.ones(sweeps))] * self.count, shards=loaded)
        return self.work - before


def _until_last_news(group: Group) -> Group:
    """The paths of a forecast say nothing about the parameters, and would slow them down."""
    times = [
        group.visit_times,
        group.entry,
        *([group.record.latest, group.record.until.ravel()] if group.record else []),
    ]
    return replace(group, end=min(float(np.concatenate(times).max()), group.end), report_times=group.report_times[:0])
