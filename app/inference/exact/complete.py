"""Groups of any size in which nothing is hidden: the likelihood is the density of the one possible path."""

from functools import partial

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.common.errors import InputError
from app.inference.exact.chain import recomputed
from app.inference.posterior import GroupPosterior
from app.model.base import Model
from app.model.batch import Batch
from app.model.paths import log_start_and_results
from app.model.record import UNKNOWN, repeats_before
from app.model.study import Group


def is_complete(model: Model, group: Group, most_cells: float = 1e8, most_messages: float = 2e9) -> bool:
    """Whether every jump is recorded throughout, and each node can have had only one first state.

    Past so many nodes, or links, times the recorded jumps, sampling is sooner done.
    """
    if (record := group.record) is None or not record.is_exact or model.has_stages or model.potentials:
        return False
    entered = sorted({target for exits in model.rates.exits for target in exits})

    if len(record.times) > min(most_cells / len(group.nodes), most_messages / max(group.num_links, 1)):
        return False
    followed = (record.until[:, entered] >= group.exit[:, None]).all()
    return bool(followed and (_first_states(model, model.batch([group])) >= 0).all())


@torch.no_grad()
def _first_states(model: Model, batch: Batch) -> Int[np.ndarray, " node"]:
    """UNKNOWN where the initial law, the results before the first jump and that jump leave several, or none."""
    record = batch.record
    count = model.rates.num_states
    assert record is not None
    possible = model.log_initial(batch).isfinite().cpu().numpy()
    firsts = repeats_before(record.nodes) == 0
    leads_to = np.array([[target in exits for exits in model.rates.exits] for target in range(count)])
    possible[record.nodes[firsts]] &= leads_to[record.states[firsts]]
    unmoved = np.full(len(possible), batch.num_steps)
    unmoved[record.nodes[firsts]] = record.steps[firsts]
    node, time = batch.result_index.cpu().numpy()
    fits = model.log_potentials(batch.results[node, time], torch.float64).isfinite().cpu().numpy()
    np.logical_and.at(possible, node[time <= unmoved[node]], fits[time <= unmoved[node]])
    return np.where(possible.sum(1) == 1, possible.argmax(1), UNKNOWN)


class CompletePaths:
    """For groups of which `is_complete` holds."""

    def __init__(self, model: Model, groups: list[Group]) -> None:
        self.model = model
        self.batch = model.batch(groups, at_jumps=True, dtype=torch.float64)
        record = self.batch.record
        assert record is not None
        self.record = record
        first = _first_states(model, self.batch)
        before = np.where(repeats_before(record.nodes) == 0, first[record.nodes], np.roll(record.states, 1))
        changes = np.zeros((len(first), self.batch.num_steps + 1), np.int8)
        changes[:, 0] = first
        changes[record.nodes, record.steps + 1] = record.states - before
        self.path = torch.as_tensor(changes.cumsum(1, dtype=np.int8), device=model.device)

    def log_likelihood(self, cells_at_once: int = 2**21) -> Float[Tensor, " group"]:
        """In torch, so that it serves any rates, pools and derivatives."""
        batch = self.batch
        total = log_start_and_results(self.model, batch, self.path[..., None])[:, 0]
        length = max(1, cells_at_once // len(total))
        for first in range(0, batch.num_steps, length):
            moves = partial(self._moves, slice(first, min(first + length, batch.num_steps)))
            total = total + (moves() if length >= batch.num_steps else recomputed(moves))
        return batch.graph.pool(total)

    def posteriors(self) -> list[GroupPosterior]:
        """Their marginals are 0 or 1."""
        batch = self.batch
        path = self.path.cpu().numpy()
        found = []
        parts = zip(batch.groups, batch.times, batch.node_slices(), self.log_likelihood().tolist(), strict=True)
        for group, grid, nodes, value in parts:
            states = path[nodes][:, np.searchsorted(grid, group.report_times, side="right") - 1]
            found.append(GroupPosterior(group, np.eye(self.model.rates.num_states)[states.T], value))
        return found

    def _moves(self, steps: slice) -> Float[Tensor, " node"]:
        batch = self.batch
        record = self.record
        states = self.path[:, steps].long()
        rates = self.model.rates.leaving(states[..., None], batch, steps)[:, :, 0]
        # Whatever a node does after its exit is not seen, and presses on nobody.
        followed = torch.as_tensor(record.followed.max(1)[:, None] > np.arange(steps.start, steps.stop))
        total = -(rates.sum(-1) * batch.widths[:, steps] * followed.to(batch.device)).sum(1)
        due = np.flatnonzero((steps.start <= record.steps) & (record.steps < steps.stop))
        node, step, target = (
            torch.as_tensor(each[due], device=batch.device)
            for each in (record.nodes, record.steps - steps.start, record.states)
        )
        made = (rates[node, step] * (self.model.rates.targets[states[node, step]] == target[:, None])).sum(-1)
        if len(barred := due[~(made > 0).cpu().numpy()]):
            index, own = batch.graph.locate(record.nodes[barred[0]])
            raise impossible_jump(batch.groups[index], batch.times[index, record.steps[barred[0]] + 1], own)
        return total.index_add(0, node, made.log())


def impossible_jump(group: Group, time: float, node: int | None = None) -> InputError:
    """For the recorded jumps that are due by `time`."""
    record = group.record
    assert record is not None
    due = np.flatnonzero((record.latest == time) & ((record.nodes == node) | (node is None)))
    named = ", ".join(f"node {group.nodes[record.nodes[at]]}{record.cite(at)}" for at in due[:4])
    if not named:
        return InputError(
            f"Series {group.series}, the group of node {group.nodes[0]}: that no jump was recorded before time "
            f"{time:.10g} has a probability under 1e-300. Check that model.parameters are in the data's unit of time."
        )
    return InputError(
        f"Series {group.series}, time {record.times[due[0]]:.10g}: the recorded jump of {named} has rate 0. It needs a "
        "contact that no neighbour can give just then, or a term that does not act then. Correct the time, add the "
        "missing contact, or add a term without `contact` to model.transitions."
        + " If the times are rounded, set data.resolution to their unit."
        * record.is_exact
    )
