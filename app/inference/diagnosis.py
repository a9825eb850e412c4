"""Say where the results could not be explained."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.errors import InputError, ParticlesDied
from app.inference.history import History
from app.model.batch import Batch
from app.model.kernel import at_states
from app.model.system import LatentSystem


def check_alive(system: LatentSystem, history: History) -> None:
    """Raise if every particle of some group died, naming the node whose result killed the most."""
    dead = ~history.log_weights.amax(-1).isfinite()
    if not dead.any():
        return
    batch = history.batch
    index, time = dead.nonzero()[0].tolist()
    group, nodes = batch.groups[index], list(batch.node_slices())[index]
    log_potentials = system.log_potentials(batch.results[nodes, time : time + 1], batch.dtype)
    log_fit = at_states(log_potentials, history.states[nodes, time : time + 1].long())
    if time == 0:
        log_fit = log_fit + at_states(system.log_initial(batch)[nodes, None], history.states[nodes, :1].long())
    node = group.nodes[int(log_fit.isinf().sum((1, 2)).argmax())]
    raise ParticlesDied(
        f"Every particle died in series {group.series} at time {batch.times[index, time]:g}, on the result of node "
        f"{node}. If the model allows that result, raise inference.particles or use a method with the guide; "
        "if not, allow test error in model.emissions or the jump in model.transitions."
    )


def check_histories(system: LatentSystem, batch: Batch) -> None:
    """Raise if a node's own results need a jump that the model lacks, whatever its neighbours do."""
    rates, count = system.rates, system.rates.num_states
    reaches = np.eye(count, dtype=bool)
    for source, targets in enumerate(rates.exits):
        reaches[source, targets] = True
    reach = torch.as_tensor(np.linalg.matrix_power(reaches, count)).to(batch.device, batch.dtype)
    fits = system.log_potential_grid(batch).isfinite()
    possible: Float[Tensor, "node state"] = system.log_initial(batch).isfinite()
    for time in range(batch.num_steps + 1):
        possible = possible & fits[:, time]
        if not (explained := possible.any(-1)).all():
            raise InputError(_forbidden(batch, int((~explained).nonzero()[0]), time))
        possible = possible.to(batch.dtype) @ reach > 0


def _forbidden(batch: Batch, node: int, time: int) -> str:
    index = int(batch.graph.group[node])
    group = batch.groups[index]
    earlier = batch.times[index, :time][batch.observed[node, :time].cpu().numpy()]
    cause = f"its results up to time {earlier[-1]:g}" if len(earlier) else "model.initial"
    return (
        f"The model forbids the history of node {group.nodes[node - int(batch.graph.first_node[index])]} in series "
        f"{group.series}: its result at time {batch.times[index, time]:g} cannot follow from {cause}. "
        "Allow test error in model.emissions, or the jump in model.transitions."
    )
