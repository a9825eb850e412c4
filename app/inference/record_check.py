"""Which states a node can be in, given its recorded jumps."""

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from app.common.errors import InputError
from app.model.base import Model
from app.model.batch import Batch
from app.model.record import repeats_before

RECORD_REMEDY = (
    " Or correct its events: each jump into a state of model.recorded needs a date, and none may be missing."
)


def through_records(model: Model, batch: Batch, possible: Bool[Tensor, "node state"], step: int) -> Tensor:
    """From the states that are possible at a step's start to those at its end. Raises if a recorded jump is not."""
    record, count = batch.record, model.rates.num_states
    assert record is not None
    jumps = np.array([[target in exits for target in range(count)] for exits in model.rates.exits], np.float32)
    unseen = ~record.forbids(step, count)

    def wander(states: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        for _ in range(count - 1):
            states = states | ((states @ jumps > 0) & allowed)
        return states

    states, due = wander(possible.cpu().numpy(), unseen), np.flatnonzero(record.steps == step)
    rank = repeats_before(record.nodes[due])
    for own in (due[rank == at] for at in range(rank.max(initial=-1) + 1)):
        nodes, entered = record.nodes[own], np.eye(count, dtype=bool)[record.states[own]]
        if not (made := ((states[nodes] @ jumps > 0) & entered).any(1)).all():
            raise InputError(_out_of_order(model, batch, int(own[made.argmin()]), states[nodes[made.argmin()]]))
        ends = np.diff(batch.times[:, [0, step + 1]])[batch.graph.group[nodes].cpu().numpy()]
        states[nodes] = wander(entered, unseen[nodes] & (record.elapsed[own, None] < ends))
    return torch.as_tensor(states, device=batch.device)


def _out_of_order(model: Model, batch: Batch, jump: int, before: Bool[np.ndarray, " state"]) -> str:
    assert batch.record is not None
    index = int(batch.graph.group[batch.record.nodes[jump]])
    group, jump = (
        batch.groups[index],
        jump - int(np.searchsorted(batch.record.nodes, int(batch.graph.first_node[index]))),
    )
    record = group.record
    assert record is not None
    held = " or ".join(dict.fromkeys(model.states[model.rates.shown[at]] for at in np.flatnonzero(before)))
    return (
        f"The model forbids the history of node {group.nodes[record.nodes[jump]]} in series {group.series}: it jumps "
        f"to {model.states[record.states[jump]]} at time {record.times[jump]:.10g}{record.cite(jump)}, but its earlier "
        f"events and results and model.initial leave it in {held}, from where no jump leads there. Correct the order "
        "of its events, add the one that is missing, or allow the jump in model.transitions."
    )
