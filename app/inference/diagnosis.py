"""Say where the results could not be explained."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor
from torch.nn import functional

from app.common.errors import InputError, ParticlesDied
from app.inference.smc.history import History
from app.model.base import Model
from app.model.batch import Batch
from app.model.counters import ExtendedStates
from app.model.kernel import at_states
from app.model.record import repeats_before
from app.model.study import has_result

Possible = Bool[Tensor, "node state"]


def check_alive(model: Model, history: History) -> None:
    """Raise if every particle of some group died, naming the node whose result killed the most."""
    dead = ~history.log_weights.amax(-1).isfinite()
    if not dead.any():
        return
    batch = history.batch
    index, time = dead.nonzero()[0].tolist()
    group = batch.groups[index]
    nodes = list(batch.node_slices())[index]
    log_potentials = model.log_potentials(batch.results[nodes, time : time + 1], batch.dtype)
    log_fit = at_states(log_potentials, history.states[nodes, time : time + 1].long())
    if time == 0:
        log_fit = log_fit + at_states(model.log_initial(batch)[nodes, None], history.states[nodes, :1].long())
    node = group.nodes[int(log_fit.isinf().sum((1, 2)).argmax())]
    raise ParticlesDied(
        f"Every particle died in series {group.series} at time {batch.times[index, time]:g}, on the result of node "
        f"{node}. If the model allows that result, raise inference.particles or use a method with the guide; "
        "if not, allow test error in model.emissions or the jump in model.transitions."
    )


def check_histories(model: Model, batch: Batch, most_passes: int = 200) -> None:
    """Raise if a node's results need a jump that the model lacks, or a contact that no neighbour can give.

    A chain of more than `most_passes` contacts between two visits gets the benefit of the doubt.
    """
    rates = model.rates
    count = model.rates.num_states
    reaches = np.eye(count, dtype=bool)
    for source, targets in enumerate(rates.exits):
        reaches[source, targets] = True
    reach = torch.as_tensor(np.linalg.matrix_power(reaches, count)).to(batch.device, batch.dtype)
    fits = model.log_potential_grid(batch).isfinite()
    remedy = "Allow test error in model.emissions, or the jump in model.transitions."
    _follow(model, batch, fits, lambda possible, step: possible.to(batch.dtype) @ reach > 0, remedy)
    if batch.record is not None:
        _check_records(model, batch, fits, remedy)
    if not model.contact_rates or model.contact_rates.responds:  # a response need not grow with the pressure
        return
    if ((model.contact_rates.short_table(batch)[..., 0] > 0) | ~rates.allowed).all():
        return
    viable = [torch.ones_like(fits[:, 0])]  # during each step: the states from which a node's later results can follow
    for time in range(batch.num_steps, 0, -1):
        viable.append((viable[-1] & fits[:, time]).to(batch.dtype) @ reach.T > 0)
    leads_to = functional.one_hot(rates.targets, count).flatten(0, 1).to(batch.dtype)

    def spread(possible: Possible, step: int) -> Possible:
        """Every state that a node can reach, were its neighbours in all the states that they can be in."""
        for _ in range(most_passes):
            occupancy = (possible & viable[-1 - step])[:, None, None].to(batch.dtype)
            jumps = (rates(occupancy, batch, slice(step, step + 1)) * occupancy[..., None])[:, 0, 0] > 0
            before = possible
            possible = possible | (jumps.flatten(1).to(batch.dtype) @ leads_to > 0)
            if torch.equal(before, possible):
                return possible
        return possible.to(batch.dtype) @ reach > 0

    remedy = (
        "The jump has rate 0 there: it needs a contact that no neighbour can give by then, or its parameter is 0. "
        "Add a term without `contact` to model.transitions, add the missing edge, or allow test error."
    )
    with model.rates.frozen():
        _follow(model, batch, fits, spread, remedy)


def _follow(
    model: Model, batch: Batch, fits: Tensor, advance: Callable[[Possible, int], Possible], remedy: str
) -> None:
    possible = model.log_initial(batch).isfinite().tile(fits.shape[2] // model.rates.num_states)
    for time in range(batch.num_steps + 1):
        possible = (advance(possible, time - 1) if time else possible) & fits[:, time]
        if not (explained := possible.any(-1)).all():
            node = int((~explained).nonzero()[0])
            raise InputError(f"{_forbidden(batch, node, time, bool(fits[node, time].any()))} {remedy}")


def _forbidden(batch: Batch, node: int, time: int, possible_alone: bool) -> str:
    index, node = batch.graph.locate(node)
    group = batch.groups[index]
    now = batch.times[index, time] if time else group.entry[node]
    *earlier, last = np.flatnonzero(has_result(group.results[:, node]).any(-1) & (group.visit_times <= now)).tolist()

    def visit(at: int) -> str:
        row = "" if group.rows is None else f" (data.observations, row {group.rows[at, node]})"
        return f"time {group.visit_times[at]:.10g}{row}"

    cause = f"its results up to {visit(earlier[-1])}" if earlier else "model.initial"
    problem = f"its result at {visit(last)} cannot follow from {cause}"
    if not possible_alone:
        problem = f"no state can give its results at {visit(last)}"
    return f"The model forbids the history of node {group.nodes[node]} in series {group.series}: {problem}."


def _check_records(model: Model, batch: Batch, fits: Tensor, remedy: str) -> None:
    """Raise if a node cannot make its recorded jumps, or cannot give its results between them."""
    record = batch.record
    extended = ExtendedStates(model.rates, batch.groups)
    assert record is not None
    allowed, kept = extended.masks(batch)
    itself = np.eye(extended.size, dtype=bool)
    jumps = (itself[extended.targets].any(1) & ~itself).astype(np.float32)

    def wander(states: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        for _ in range(extended.size - 1):
            states = states | ((states @ jumps > 0) & allowed)
        return states

    def refuse(due: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        if len(failed := due[~after.any(1)]):
            raise InputError(_out_of_order(model, batch, failed[0], extended.summed(before[record.nodes[failed[0]]])))

    def advance(possible: Possible, step: int) -> Possible:
        states = possible.cpu().numpy()
        if step == 0:
            refuse(np.arange(len(record.nodes)), states, (states & kept[:, 0])[record.nodes])
            states = states & kept[:, 0]
        states = wander(states, allowed[:, step])
        due = np.flatnonzero(record.steps == step)
        exact = due[record.exact[due]]
        rank = repeats_before(record.nodes[exact])
        for own in (exact[rank == at] for at in range(rank.max(initial=-1) + 1)):
            nodes = record.nodes[own]
            entered = (states[nodes] @ jumps > 0) & (extended.base == record.states[own, None])
            refuse(own, states, entered)
            ends = np.diff(batch.times[:, [0, step + 1]])[batch.graph.group[nodes].cpu().numpy()]
            states[nodes] = wander(entered, allowed[nodes, step] & (record.elapsed[own, None] < ends))
        after = states & kept[:, step + 1]
        refuse(due, states, after[record.nodes[due]])
        return torch.as_tensor(after, device=batch.device)

    remedy += " Or correct its events: each jump into a state of model.recorded needs a date, and none may be missing."
    _follow(model, batch, fits.tile(extended.copies), advance, remedy)


def _out_of_order(model: Model, batch: Batch, jump: int, before: np.ndarray) -> str:
    assert batch.record is not None
    index, node = batch.graph.locate(batch.record.nodes[jump])
    group = batch.groups[index]
    jump -= int(np.searchsorted(batch.record.nodes, batch.record.nodes[jump] - node))
    record = group.record
    assert record is not None
    held = " or ".join(dict.fromkeys(model.states[model.rates.shown[at]] for at in np.flatnonzero(before)))
    return (
        f"The model forbids the history of node {group.nodes[node]} in series {group.series}: it jumps "
        f"to {model.states[record.states[jump]]} at time {record.times[jump]:.10g}{record.cite(jump)}, but its earlier "
        f"events and results and model.initial leave it in {held}, from where no jump leads there. Correct the order "
        "of its events, add the one that is missing, or allow the jump in model.transitions."
    )
