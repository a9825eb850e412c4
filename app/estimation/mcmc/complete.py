"""The complete-data likelihood of a shard: the density of one chain's paths together with the results.

It is read twice for every sweep, so torch works only on the distinct results, and its graph is kept for new paths.
"""

from copy import copy

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.inference.gibbs.kernels.arrays import Paths
from app.inference.gibbs.shard import Shard


class DistinctResults:
    def __init__(self, shard: Shard) -> None:
        self.node, self.time = shard.batch.result_index.cpu().numpy()
        results = shard.batch.results[*shard.batch.result_index]
        comparable = np.nan_to_num(results.cpu().numpy(), nan=np.inf)
        _, first, self.kind = np.unique(comparable, return_index=True, return_inverse=True, axis=0)
        self.results = results[first]


class CompleteLikelihood:
    """At the model's present weights. Its `shard` has their values, for the sweeps."""

    def __init__(self, shard: Shard, distinct: DistinctResults) -> None:
        model, batch, self.distinct, self.shard = shard.model, shard.batch, distinct, copy(shard)
        self.terms = [shard._table(), model.log_potentials(distinct.results, batch.dtype), model.log_initial(batch)]
        self.terms += [shard._link_weights().T] if shard.rates.weighs_links else []
        table, self.log_fits, self.log_initial, *weights = (each.detach().cpu().numpy() for each in self.terms)
        potentials = np.ones(shard.values.potentials.shape)
        potentials[distinct.node, distinct.time] = _relative(self.log_fits)[distinct.kind]
        changed = {"table": table, "slopes": table[..., 1:].sum(3), "initial": _relative(self.log_initial)}
        if weights:
            padded = np.pad(weights[0], [(0, 1), (0, 0)])
            changed |= {"received": padded[shard.into], "sent": padded[shard.out_of]}
        changed = {name: np.ascontiguousarray(each) for name, each in changed.items()}
        self.shard.values = shard.values._replace(potentials=potentials, **changed)

    def __call__(self, paths: Paths) -> tuple[float, list[tuple[Tensor, Tensor]]]:
        """The log density, and each learned term with the slope in it."""
        shard, distinct, values = self.shard, self.distinct, self.shard.values
        states, table_gradient = np.zeros(values.potentials.shape[:2], np.int8), np.zeros(values.table.shape)
        link_gradient = np.zeros((len(values.received) * shard.rates.weighs_links, len(shard.channels)))
        from app.estimation.mcmc.kernels.density import path_density

        value = path_density(
            np.array(shard.targets), shard.topology, values, paths, states, table_gradient, link_gradient
        )
        cells = distinct.kind * len(shard.targets) + states[distinct.node, distinct.time]
        counts = np.bincount(cells, minlength=self.log_fits.size).reshape(self.log_fits.shape).astype(float)
        slopes = [table_gradient, counts, np.eye(len(shard.targets))[paths.start]]
        for logs, slope in ((self.log_fits, slopes[1]), (self.log_initial, slopes[2])):
            value += logs[slope > 0] @ slope[slope > 0]
        if shard.rates.weighs_links:
            by_link = np.zeros((len(self.terms[-1]) + 1, len(shard.channels)))
            np.add.at(by_link, shard.into, link_gradient)
            slopes.append(by_link[:-1])
        pairs = zip(self.terms, slopes, strict=True)
        return value, [(term, torch.from_numpy(slope).to(term)) for term, slope in pairs if term.requires_grad]


def _relative(logs: Float[np.ndarray, "row state"]) -> Float[np.ndarray, "row state"]:
    """Densities can pass the range of a float, and the sweeps need only their ratios."""
    return np.exp(logs - logs.max(1, keepdims=True).clip(min=-1e300))
