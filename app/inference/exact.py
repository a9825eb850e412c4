"""The exact likelihood and marginals of small groups, in continuous time, for piecewise constant rates."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from app.errors import InputError
from app.inference.complete import CompletePaths, impossible_jump, is_complete
from app.inference.joint_chain import MEMORY, USUAL_TERMS, JointChain
from app.inference.posterior import GroupPosterior
from app.inference.recompute import recomputed
from app.model.base import Model
from app.model.batch import Batch
from app.model.study import Group
from app.model.weights import free_weights

MAX_JOINT_STATES = 8192
PROBED_GROUPS, PROBED_TIMES = 8, 257
COMPLETE_NODES = 2048


def check_size(model: Model, groups: Sequence[Group]) -> None:
    """Refuse a connected component that has too many joint states to list."""
    num_states = model.rates.num_states
    large = (group for group in groups if len(group.nodes) * math.log(num_states) > math.log(MAX_JOINT_STATES) + 1e-9)
    if group := max((g for g in large if not is_complete(model, g)), key=lambda g: len(g.nodes), default=None):
        raise InputError(
            f"Series {group.series}: node {group.nodes[0]} is in a connected component of {len(group.nodes)} nodes, "
            f"which has {num_states}^{len(group.nodes)} joint states. The exact solver's limit is "
            f"{MAX_JOINT_STATES:,}. Use inference.method=guided."
        )


@torch.no_grad()
def check_constant(model: Model, groups: Sequence[Group]) -> None:
    """Refuse a module whose rates vary between the changes that it names, as far as a fine grid shows."""
    if model.contact_rates:
        return
    by_length = sorted(groups, key=lambda group: group.end - group.start)
    spread = [*groups[:: math.ceil(len(groups) / PROBED_GROUPS)], by_length[-1]]
    for group in (group for group in spread if group.end > group.start):
        batch = model.batch([group], (group.end - group.start) / PROBED_TIMES, dtype=torch.float64)
        shares = torch.rand(len(group.nodes), 1, 1, model.rates.num_states, generator=torch.Generator().manual_seed(0))
        occupancy = shares.softmax(-1).to(batch.device, batch.dtype).expand(-1, batch.num_steps, -1, -1)
        rates = model.rates(occupancy, batch, slice(0, batch.num_steps))
        varied = ~torch.isclose(rates, rates[:, model.rates.constant_since(batch)], rtol=1e-6, atol=0)
        if varied.any():
            time = batch.times[0, int(varied.nonzero()[:, 1].min())]
            raise InputError(
                f"rates: they vary with time (series {group.series}, by {time:g}), which the exact solver cannot "
                "follow. Use inference.method=guided; or, if they only switch at certain times, list those in the "
                "module's `changes`."
            )


def exact_log_likelihood(model: Model, groups: Sequence[Group]) -> Float[Tensor, " group"]:
    """Each group's log-likelihood, in float64, twice differentiable in the model's parameters."""
    return ExactLikelihood(model, groups, compiled=False)()


class ExactLikelihood:
    """`exact_log_likelihood` for a search, which asks at many parameters and needs one derivative."""

    def __init__(self, model: Model, groups: Sequence[Group], compiled: bool = True) -> None:
        complete, chunks = _chunks(model, groups, reports=False)
        self.model, self.compiled = model, compiled
        self.complete = [CompletePaths(model, [groups[position] for position in chunk]) for chunk in complete]
        self.batches = [_batch(model, [groups[position] for position in chunk], reports=False) for chunk in chunks]
        self.order = torch.tensor([position for chunk in chunks + complete for position in chunk]).argsort()
        # Where the groups do not fit in memory together, neither would all that their gradients need.
        self.recompute = len(chunks) > len({len(groups[chunk[0]].nodes) for chunk in chunks})

    def __call__(self) -> Float[Tensor, " group"]:
        def solve(index: int) -> Tensor:
            return _Solver(self.model, self.batches[index], self.compiled).filter()[0]

        if self.recompute and torch.is_grad_enabled():
            parts = [recomputed(partial(solve, index), free_weights(self.model)) for index in range(len(self.batches))]
        else:
            parts = [solve(index) for index in range(len(self.batches))]
        parts += [paths.log_likelihood() for paths in self.complete]
        return torch.cat(parts)[self.order.to(parts[0].device)]


@torch.no_grad()
def exact_posterior(model: Model, groups: Sequence[Group]) -> list[GroupPosterior]:
    """Each group's log-likelihood, and its marginals at the report times given all its results."""
    posteriors, (complete, chunks) = dict[int, GroupPosterior](), _chunks(model, groups, reports=True)
    for positions in complete:
        posteriors |= zip(positions, CompletePaths(model, [groups[at] for at in positions]).posteriors(), strict=True)
    for positions in chunks:
        solver = _Solver(model, _batch(model, [groups[position] for position in positions], reports=True), True)
        log_likelihood, filtered = solver.filter()
        marginals = solver.smooth(filtered).cpu().numpy()
        for row, position in enumerate(positions):
            reported = marginals[row, solver.batch.report_positions[row]]
            posteriors[position] = GroupPosterior(groups[position], reported, float(log_likelihood[row]))
    return [posteriors[position] for position in range(len(groups))]


def _batch(model: Model, groups: list[Group], reports: bool) -> Batch:
    return model.batch(groups, reports=reports, at_jumps=True, dtype=torch.float64)


def _chunks(model: Model, groups: Sequence[Group], reports: bool) -> tuple[list[list[int]], list[list[int]]]:
    """The positions of groups that fit in memory together: those whose whole path is known, and those of one size."""
    check_size(model, groups)
    by_size, complete, chunks, held = defaultdict(list), list[list[int]](), list[list[int]](), math.inf
    for position, group in enumerate(groups):
        if len(group.nodes) == 1 or not is_complete(model, group):
            by_size[len(group.nodes)].append(position)
        elif (held := held + len(group.nodes)) > COMPLETE_NODES:
            complete, held = [*complete, [position]], len(group.nodes)
        else:
            complete[-1].append(position)
    for size, positions in by_size.items():
        times = 2 + max(len(groups[each].visit_times) + reports * len(groups[each].report_times) for each in positions)
        changes = max(len(groups[each].changes) for each in positions) + len(model.rates.changes)
        times += changes + max(len(record.times) if (record := groups[each].record) else 0 for each in positions)
        chains = times if changes else 1
        # The gradient keeps a vector for each term of each step; smoothing keeps one for each step.
        vectors = 8 * chains * size * model.rates.num_exits + times * (2 if reports else USUAL_TERMS)
        count = max(1, MEMORY // (vectors * model.rates.num_states**size))
        chunks += [positions[first : first + count] for first in range(0, len(positions), count)]
    return complete, chunks


class _Solver:
    """The forward and backward recursions on the joint states of groups of one size."""

    def __init__(self, model: Model, batch: Batch, compiled: bool) -> None:
        self.batch, groups, since = batch, batch.groups, model.rates.constant_since(batch)
        if batch.record is not None:
            since = np.maximum(since, batch.record.constant_since(batch.num_steps))
        epochs = since.tolist()
        with model.contact_rates.shared() if model.contact_rates else nullcontext():
            chains = {step: JointChain.of(model, self.batch, step, compiled) for step in set(epochs)}
        self.chains, self.chain = [chains[step] for step in epochs], chains[0]
        self.occupancy = functional.one_hot(self.chain.states, model.rates.num_states).double()
        self.log_initial = model.log_initial(self.batch).unflatten(0, (len(groups), -1))
        log_potentials = model.log_potentials(self.batch.results, torch.float64)
        self.log_potentials = log_potentials.unflatten(0, (len(groups), -1)).unbind(2)
        self.jumps = {}  # by the step that they end
        if (record := batch.record) is not None:
            columns = np.stack([*np.divmod(record.nodes, len(groups[0].nodes)), record.states])
            for step in np.unique(record.steps).tolist():
                own = torch.as_tensor(columns[:, record.steps == step], device=batch.device)
                self.jumps[step] = self.chains[step].jumps(own[0], own[1], own[2], model.rates.num_states)

    def filter(self) -> tuple[Float[Tensor, " group"], list[Float[Tensor, "group joint"]]]:
        """The log-likelihood, and the law at each time given the results up to that time."""
        law = self._joint(self.log_initial).exp()
        log_likelihood, filtered = law.new_zeros(len(law)), []
        for time in range(self.batch.num_steps + 1):
            if time:
                law = self.chains[time - 1].advance(law, self.batch.group_widths[:, time - 1])
            if time - 1 in self.jumps:
                density, leads_to = self.jumps[time - 1]
                law = torch.zeros_like(law).scatter_add(1, leads_to, law * density)
            log_potential = self._joint(self.log_potentials[time])
            scale = log_potential.detach().amax(1, keepdim=True)
            weighted = law * (log_potential - scale).exp()
            total = weighted.sum(1, keepdim=True)
            possible = total > 1e-300  # below this, 1 / total in the gradient overflows
            if not possible.all():
                raise self._impossible(law, int(possible.byte().argmin()), time)
            law, log_likelihood = weighted / total, log_likelihood + (total.log() + scale)[:, 0]
            filtered.append(law)
        return log_likelihood, filtered

    def smooth(self, filtered: list[Float[Tensor, "group joint"]]) -> Float[Tensor, "group time node state"]:
        ahead, marginals = torch.ones_like(filtered[0]), []
        for time in reversed(range(len(filtered))):
            # States that the past rules out must not set the scale of the others.
            log_ahead = torch.where(filtered[time] > 0, ahead.log(), -torch.inf)
            marginals.append(self._marginals((filtered[time].log() + log_ahead).softmax(1)))
            if time:
                ahead = (log_ahead + self._joint(self.log_potentials[time])).softmax(1)
                if time - 1 in self.jumps:
                    density, leads_to = self.jumps[time - 1]
                    ahead = density * ahead.gather(1, leads_to)
                ahead = self.chains[time - 1].advance(ahead, self.batch.group_widths[:, time - 1], backward=True)
        return torch.stack(marginals[::-1], dim=1)

    def _joint(self, log_values: Float[Tensor, "group node state"]) -> Float[Tensor, "group joint"]:
        return log_values.gather(2, self.chain.states.expand(len(log_values), -1, -1)).sum(1)

    def _marginals(self, law: Float[Tensor, "group joint"]) -> Float[Tensor, "group node state"]:
        return torch.einsum("gj,njs->gns", law, self.occupancy)

    def _impossible(self, law: Float[Tensor, "group joint"], row: int, time: int) -> InputError:
        group = self.batch.groups[row]
        if group.record is not None and not law[row].sum() > 1e-300:
            return impossible_jump(group, float(self.batch.times[row, time]))
        blamed = (self._marginals(law)[row] * self.log_potentials[time][row].exp()).sum(1) <= 1e-300
        if not blamed.any():  # each result is possible alone, but not all of them together
            blamed = self.batch.observed[:, time].view(len(law), -1)[row]
        nodes = [node for node, wrong in zip(group.nodes, blamed.tolist(), strict=True) if wrong]
        return InputError(
            f"Series {group.series}, time {self.batch.times[row, time]:.10g}, node{'s' * (len(nodes) > 1)} "
            f"{', '.join(nodes)}: the model gives these results probability 0 (or under 1e-300) after the earlier "
            "ones. Allow for test error in model.emissions, or allow the jump in model.transitions at a plausible rate."
        )
