"""The complete-data likelihood of a part: the density of one chain's paths together with the results.

It is read twice for every sweep, so torch works only on the distinct results, and its graph is kept for new paths.
"""

from copy import copy

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.inference.gibbs.kernels.arrays import Paths
from app.inference.gibbs.shard import Part


class DistinctResults:
    def __init__(self, part: Part) -> None:
        self.node, self.time = part.batch.result_index.cpu().numpy()
        results = part.batch.results[*part.batch.result_index]
        comparable = np.nan_to_num(results.cpu().numpy(), nan=np.inf)
        _, first, self.kind = np.unique(comparable, return_index=True, return_inverse=True, axis=0)
        self.results = results[first]


class CompleteLikelihood:
    """At the model's present weights. Its `part` has their values, for the sweeps."""

    def __init__(self, part: Part, distinct: DistinctResults) -> None:
        model, batch, self.distinct, self.part = part.model, part.batch, distinct, copy(part)
        self.terms = [part._table(), model.log_potentials(distinct.results, batch.dtype), model.log_initial(batch)]
        self.terms += [part._link_weights().T] if part.rates.weighs_links else []
        table, self.log_fits, self.log_initial, *weights = (each.detach().cpu().numpy() for each in self.terms)
        potentials = np.ones(part.values.potentials.shape)
        potentials[distinct.node, distinct.time] = _relative(self.log_fits)[distinct.kind]
        changed = {"table": table, "slopes": table[..., 1:].sum(3), "initial": _relative(self.log_initial)}
        if weights:
            padded = np.pad(weights[0], [(0, 1), (0, 0)])
            changed |= {"received": padded[part.into], "sent": padded[part.out_of]}
        changed = {name: np.ascontiguousarray(each) for name, each in changed.items()}
        self.part.values = part.values._replace(potentials=potentials, **changed)

    def __call__(self, paths: Paths) -> tuple[float, list[tuple[Tensor, Tensor]]]:
        """The log density, and each learned term with the slope in it."""
        part, distinct, values = self.part, self.distinct, self.part.values
        states, in_table = np.zeros(values.potentials.shape[:2], np.int8), np.zeros(values.table.shape)
        in_links = np.zeros((len(values.received) * part.rates.weighs_links, len(part.channels)))
        from app.estimation.mcmc.kernels.density import path_density

        value = path_density(np.array(part.targets), part.layout, values, paths, states, in_table, in_links)
        cells = distinct.kind * len(part.targets) + states[distinct.node, distinct.time]
        counts = np.bincount(cells, minlength=self.log_fits.size).reshape(self.log_fits.shape).astype(float)
        slopes = [in_table, counts, np.eye(len(part.targets))[paths.start]]
        for logs, slope in ((self.log_fits, slopes[1]), (self.log_initial, slopes[2])):
            value += logs[slope > 0] @ slope[slope > 0]
        if part.rates.weighs_links:
            by_link = np.zeros((len(self.terms[-1]) + 1, len(part.channels)))
            np.add.at(by_link, part.into, in_links)
            slopes.append(by_link[:-1])
        pairs = zip(self.terms, slopes, strict=True)
        return value, [(term, torch.from_numpy(slope).to(term)) for term, slope in pairs if term.requires_grad]


def _relative(logs: Float[np.ndarray, "row state"]) -> Float[np.ndarray, "row state"]:
    """Densities can pass the range of a float, and the sweeps need only their ratios."""
    return np.exp(logs - logs.max(1, keepdims=True).clip(min=-1e300))
