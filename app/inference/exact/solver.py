"""The exact likelihood and marginals of small groups, in continuous time, for piecewise constant rates."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Generator, Tensor

from app.common.errors import InputError
from app.inference.exact.chain import SOLVER, recomputed
from app.inference.exact.complete import CompletePaths, is_complete
from app.inference.exact.recursions import Filter, smoothed
from app.inference.exact.terms import Design, Terms
from app.inference.method import Method, WakeBatch, WakeLoss
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.counters import ExtendedStates
from app.model.study import Group

MAX_JOINT_STATES = 8192


class Exact(Method):
    """The forward-backward algorithm on each connected group's joint states, up to 8,192, in continuous time.

    Args:
        batch_nodes: Nodes solved at once. Default: an equal share for each process.
    """

    def check(self, model: Model, groups: list[Group]) -> None:
        check_size(model, groups)
        super().check(model, groups)
        if place := first_variation(model, groups):
            raise InputError(
                f"rates: they vary with time ({place}), which the exact solver cannot follow. Use "
                "inference.method=auto; or, if they only switch at certain times, list those in the module's `changes`."
            )

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        return self._in_chunks(Exact._solve, model, groups, math.inf, generator, workers)

    def is_continuous(self, model: Model) -> bool:
        return True

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        likelihood = ExactLikelihood(model, batch.groups)
        return WakeLoss(lambda: -likelihood().sum())

    def divide(self, model: Model, groups: list[Group]) -> tuple[list[Group], list[Group]]:
        return groups, []

    def _solve(self, model: Model, groups: list[Group], generator: Generator) -> list[GroupPosterior]:
        return exact_posterior(model, groups)


def check_size(model: Model, groups: Sequence[Group]) -> None:
    """Refuse a connected component that has too many joint states to list."""
    num_states = ExtendedStates(model.rates, groups).size
    large = (group for group in groups if num_states ** len(group.nodes) > MAX_JOINT_STATES)
    if group := max((g for g in large if not is_complete(model, g)), key=lambda g: len(g.nodes), default=None):
        raise InputError(
            f"Series {group.series}: node {group.nodes[0]} is in a connected component of {len(group.nodes)} nodes, "
            f"which has {num_states}^{len(group.nodes)} joint states. The exact solver's limit is "
            f"{MAX_JOINT_STATES:,}. Use inference.method=guided."
        )


@torch.no_grad()
def first_variation(model: Model, groups: Sequence[Group], probed_groups: int = 8, probed_times: int = 257) -> str:
    """Where a module's rates vary between the changes that it names, as far as a fine grid shows. Empty if nowhere."""
    groups = [group for group in groups if not model.contact_rates and 2 ** len(group.nodes) <= MAX_JOINT_STATES]
    if not groups:
        return ""
    by_length = sorted(groups, key=lambda group: group.end - group.start)
    spread = [*groups[:: math.ceil(len(groups) / probed_groups)], by_length[-1]]
    for group in (group for group in spread if group.end > group.start):
        batch = model.batch([group], (group.end - group.start) / probed_times, dtype=torch.float64)
        shares = torch.rand(len(group.nodes), 1, 1, model.rates.num_states, generator=torch.Generator().manual_seed(0))
        occupancy = shares.softmax(-1).to(batch.device, batch.dtype).expand(-1, batch.num_steps, -1, -1)
        rates = model.rates(occupancy, batch, slice(0, batch.num_steps))
        varied = ~torch.isclose(rates, rates[:, model.rates.constant_since(batch)], rtol=1e-6, atol=0)
        if varied.any():
            time = batch.times[0, int(varied.nonzero()[:, 1].min())]
            return f"series {group.series}, by {time:g}"
    return ""


def exact_log_likelihood(model: Model, groups: Sequence[Group]) -> Float[Tensor, " group"]:
    """Each group's log-likelihood, in float64, twice differentiable in the model's parameters."""
    return ExactLikelihood(model, groups, compiled=False)()


class ExactLikelihood:
    """`exact_log_likelihood` for a search, which asks at many parameters and needs one derivative.

    By default the compiled kernel serves only a study that is large enough to pay for loading it.
    """

    def __init__(self, model: Model, groups: Sequence[Group], compiled: bool | None = None) -> None:
        complete, chunks = _divide(model, groups, reports=False)
        self.model = model
        self.designs = [design_of(model, groups, chunk) for chunk in chunks]
        self.complete = [CompletePaths(model, [groups[position] for position in chunk]) for chunk in complete]
        self.order = torch.tensor([position for chunk in chunks + complete for position in chunk]).argsort()
        self.uses_kernel = False
        if compiled or (compiled is None and sum(each.dense_size() for each in self.designs) > SOLVER.small_search):
            self.compile()
        # Where the groups do not fit in memory together, neither would all that their gradients need.
        self.sizes = [sum(_held(each, compiled) for each in self.designs) for compiled in (True, False)]

    def compile(self) -> None:
        """Use the kernel, where there is one: many readings are to come."""
        self.uses_kernel = self.model.device.type == "cpu"

    def __call__(self) -> Float[Tensor, " group"]:
        parts = [self._thrifty(partial(self._solve, each), self.sizes[not self.uses_kernel]) for each in self.designs]
        parts += [paths.log_likelihood() for paths in self.complete]
        return torch.cat(parts)[self.order.to(parts[0].device)]

    def _solve(self, design: Design) -> Float[Tensor, " group"]:
        terms = Terms.of(self.model, design)
        stiff = terms.ticks.amax(1).cpu() > SOLVER.most_ticks
        if stiff.any() and not stiff.all():  # or all would be squared up as often, at a cost in time and in digits
            order = stiff.argsort(stable=True)
            return torch.cat([self._solve(each) for each in self._apart(design, stiff)])[order.argsort()]
        if not self.uses_kernel:
            return Filter(terms).log_likelihood
        terms = terms.for_kernel(self.model)
        if found := _blocks(terms.design).solve(terms, smooth=False):
            return found[0]
        return self._thrifty(lambda: Filter(Terms.of(self.model, design)).log_likelihood, self.sizes[1])

    def _apart(self, design: Design, stiff: Tensor) -> list[Design]:
        """Its other groups, and the stiff ones. They are kept for as long as the same groups are stiff."""
        if not stiff.equal(design.stiff):
            chunks = (own.nonzero()[:, 0].tolist() for own in (~stiff, stiff))
            design.parts = [design_of(self.model, design.batch.groups, chunk, reports=False) for chunk in chunks]
            design.stiff = stiff
        return design.parts

    def _thrifty(self, solve: Callable[[], Tensor], size: int) -> Tensor:
        return recomputed(solve) if size > SOLVER.chunks_held * SOLVER.memory else solve()


@torch.inference_mode(False)
@torch.no_grad()
def exact_posterior(model: Model, groups: Sequence[Group]) -> list[GroupPosterior]:
    """Each group's log-likelihood, and its marginals at the report times given all its results."""
    posteriors = dict[int, GroupPosterior]()
    complete, chunks = _divide(model, groups, reports=True)
    for positions in complete:
        posteriors |= zip(positions, CompletePaths(model, [groups[at] for at in positions]).posteriors(), strict=True)
    for positions in chunks:
        terms = Terms.of(model, design_of(model, groups, positions, reports=True)).for_kernel(model)
        design = terms.design
        compiled = design.dense_size() > SOLVER.small_posterior and model.device.type == "cpu"
        if not (found := _blocks(design).solve(terms, smooth=True) if compiled else None):
            found = smoothed(terms)
        rows = zip(
            positions, design.extended.summed(found[1]), design.batch.report_positions, found[0].tolist(), strict=True
        )
        posteriors |= {at: GroupPosterior(groups[at], own[reports], value) for at, own, reports, value in rows}
    return [posteriors[position] for position in range(len(groups))]


def design_of(model: Model, groups: Sequence[Group], positions: list[int], reports: bool = False) -> Design:
    """Of the groups at these positions, which have one size."""
    own = [groups[position] for position in positions]
    return Design(model, model.batch(own, reports=reports, at_jumps=True, dtype=torch.float64))


def _blocks(design: Design) -> Any:
    from app.inference.exact.blocks import Blocks  # numba is slow to import

    design.blocks = design.blocks or Blocks(design)
    return design.blocks


def _divide(
    model: Model, groups: Sequence[Group], reports: bool, complete_nodes: int = 2048
) -> tuple[list[list[int]], list[list[int]]]:
    """The positions of groups that fit in memory together: those whose whole path is known, and the others."""
    check_size(model, groups)
    hidden = []
    complete = list[list[int]]()
    held = math.inf
    for position, group in enumerate(groups):
        if len(group.nodes) == 1 or not is_complete(model, group):
            hidden.append(position)
        elif (held := held + len(group.nodes)) > complete_nodes:
            complete = [*complete, [position]]
            held = len(group.nodes)
        else:
            complete[-1].append(position)
    return complete, chunks_of(model, groups, hidden, reports)


def chunks_of(
    model: Model, groups: Sequence[Group], chosen: Sequence[int], reports: bool, most_groups: int = 2**13
) -> list[list[int]]:
    """The `chosen` positions, in lists of groups of one size that fit in memory together."""
    by_size = defaultdict(list)
    chunks = []
    for position in chosen:
        by_size[len(groups[position].nodes)].append(position)
    for size, positions in by_size.items():
        own = [groups[position] for position in positions]
        knots = [count_knots(group) + reports * len(group.report_times) for group in own]
        times = 2 + max(knots) + len(model.rates.changes)
        changes = model.rates.changes or any(len(group.changes) for group in own if not group.is_plain)
        # The gradient keeps a vector for each term of each step; smoothing keeps one for each step.
        vectors = 8 * (times if changes else 1) * size * model.rates.num_exits + times * (
            2 if reports else SOLVER.usual_terms
        )
        count = min(max(1, SOLVER.memory // (vectors * ExtendedStates(model.rates, own).size ** size)), most_groups)
        positions = [positions[at] for at in np.argsort(knots, kind="stable")]  # to pad few short grids
        chunks += [positions[first : first + count] for first in range(0, len(positions), count)]
    return chunks


def count_knots(group: Group) -> int:
    """About so many times cut the group's grid, apart from its ends and reports."""
    jumps = len(group.record.times) if group.record and group.record.is_exact else 0
    return len(group.visit_times) + jumps + (0 if group.is_plain else len(group.changes))


def _held(design: Design, compiled: bool) -> int:
    """About so many numbers wait for a gradient."""
    chains, terms = (len(design.rate_steps), 2) if compiled else (len(design.spans), SOLVER.usual_terms)
    vectors = 8 * chains * len(design.space.targets) + terms * (design.batch.num_steps + 1)
    return design.count * vectors * design.space.size
