"""What the model expected of each result before it came."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from app.inference.smc.guide import compute_guide, needs_kernels
from app.model.base import Model
from app.model.batch import Batch
from app.model.emissions import Labelled
from app.model.kernel import step_kernel
from app.model.study import has_result


class Predictions(NamedTuple):
    """For one test. Nodes are positions in the batch."""

    nodes: Int[np.ndarray, " result"]
    times: Float[np.ndarray, " result"]
    seen: Int[np.ndarray, " result"]
    probabilities: Float[np.ndarray, "result outcome"]


@torch.no_grad()
def predict_results(model: Model, batch: Batch) -> list[Predictions]:
    """Given the node's own earlier results, with its neighbours at their marginals under the guide.

    Posterior marginals will not do: they have seen the result, and fit an error-free test perfectly.
    """
    rates = model.rates
    law = model.log_initial(batch).softmax(-1)
    potentials = model.potential_grid(batch)[0]
    if model.contact_rates and batch.graph.largest == 1:  # there are no neighbours
        marginals = potentials / potentials.sum(-1, keepdim=True)
    else:
        marginals = compute_guide(model, batch, compiled=needs_kernels(model, batch)).marginals
    before = [law]
    with model.rates.frozen():
        for step in range(batch.num_steps):
            weighted = law * potentials[:, step]
            total = weighted.sum(-1, keepdim=True)
            law = torch.where(total > 0, weighted / total, marginals[:, step])
            steps = slice(step, step + 1)
            leaving = rates(marginals[:, steps, None], batch, steps)[:, 0, 0] * rates.allowed
            kernel = step_kernel(leaving, batch.widths[:, steps])
            jumps = (law[..., None] * kernel.log_jump.exp()).flatten(1)
            law = (law * kernel.log_stay.exp()).index_add(1, rates.targets.flatten(), jumps)
            before.append(law)
    laws = torch.stack(before, dim=1)
    found = []
    if model.has_stages:
        laws = torch.as_tensor(model.without_stages(laws.cpu().numpy()), device=laws.device)
    node, time = batch.result_index
    given = (time == 0) & model.conditions_on_first_results
    parts = list(model.split(batch.results[node, time]))
    for test, emission in enumerate(model.tests.values()):
        if not isinstance(emission, Labelled):
            continue
        results = torch.stack([cells for _, cells in parts[test :: len(model.columns)]], 1)  # with its repeats
        chosen, repeat = (has_result(results[..., 0]) & ~given[:, None]).nonzero(as_tuple=True)
        at = node[chosen], time[chosen]
        times = batch.times[batch.graph.group[at[0]].cpu().numpy(), at[1].cpu().numpy()]
        cells = results[chosen, repeat]
        seen = cells[:, 0].long()
        probabilities = (laws[at].double()[:, None] @ emission.table_at(cells).double())[:, 0]
        found.append(Predictions(at[0].cpu().numpy(), times, seen.cpu().numpy(), probabilities.cpu().numpy()))
    return found
