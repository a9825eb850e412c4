"""A group's joint states, and moving them through time by uniformisation (Jensen, 1953).

With a `clock_rate` no lower than any exit rate, ``exp(t Q) = sum_k Poisson(k; clock_rate t) (I + Q / clock_rate)^k``.
No term is negative, so small probabilities keep their digits and impossible states stay at exactly 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy import special
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from app.common.errors import InputError
from app.model.base import Model
from app.model.batch import Batch
from app.model.counters import ExtendedStates
from app.model.record import repeats_before

TAILS = special.gammaincinv(np.arange(1, 1000), 1e-11)  # the most ticks that leave so little Poisson mass after k


@dataclass(frozen=True)
class SolverSettings:
    """Which route the exact solver takes, and how much it holds at once. None of it changes a result."""

    memory: int = 2**25  # numbers held at once
    chunks_held: int = 4  # of that size, before a gradient computes them again
    usual_terms: int = 40  # of the series, for one step between visits
    most_ticks: int = 300  # in one step, for the kernel and the histories: the series must fit in a double
    dense_states: int = 32  # up to here, torch is sooner done with whole transition matrices
    dense_ticks: int = 16  # beyond this, such a matrix is sooner squared up from that of a shorter step
    # In `Design.dense_size`: up to here, torch is done before numba has loaded.
    small_search: int = 2**20
    small_posterior: int = 2**22
    # Work is counted in entries of a sparse product.
    call_cost: int = 10_000  # of a torch call
    dense_cost: float = 1 / 30  # of an entry of a dense product
    most_work: float = 1e11  # for one group and one step: some minutes
    # The kernel's, in numbers.
    vector: int = 256  # of a block of small groups
    kept_powers: int = 2**22  # for each thread
    threaded_work: int = 2**20


SOLVER = SolverSettings()


def recomputed(compute: Callable[[], Tensor]) -> Tensor:
    """``compute()``, which runs again for its gradient, to save memory."""
    return checkpoint(compute, use_reentrant=False) if torch.is_grad_enabled() else compute()


@dataclass(frozen=True, eq=False)
class JointSpace:
    """A joint state's digits are the nodes' extended states, the first node's lowest. A move is a node's exit."""

    num_states: int
    states: Int[Tensor, "node joint"]
    base: Int[Tensor, " state"]  # see `ExtendedStates`
    entered: Int[Tensor, "node exit joint"]  # the state that the node is in after each move
    targets: Int[Tensor, "move joint"]  # the joint state after it; the same one, for an unused exit
    diameter: int  # the most jumps from one joint state to another

    @classmethod
    def of(cls, extended: ExtendedStates, size: int, device: torch.device) -> "JointSpace":
        """For groups of so many nodes."""
        base, exits = (torch.as_tensor(each, device=device) for each in (extended.base, extended.targets))
        joint = torch.arange(extended.size**size, device=device)
        places = extended.size ** torch.arange(size, device=device)[:, None]
        states = joint // places % extended.size
        entered = exits[states].transpose(1, 2)
        targets = joint + ((entered - states[:, None]) * places[..., None]).flatten(0, 1)
        return cls(extended.size, states, base, entered, targets, size * extended.longest_chain)

    @property
    def size(self) -> int:
        return self.states.shape[1]

    def summed(self, values: Float[Tensor, "*site node state"]) -> Float[Tensor, "*site joint"]:
        """Over the nodes, of each one's value in its own state."""
        total, *others = values.unbind(-2)
        for own in others:
            total = (own[..., None] + total[..., None, :]).flatten(-2)
        return total


def count_terms(space: JointSpace, ticks: np.ndarray | float) -> np.ndarray:
    """The Poisson tail starts after the jumps that the farthest state needs, however short the step."""
    tail = np.where(ticks < TAILS[-1], np.searchsorted(TAILS, ticks), ticks + 7 * np.sqrt(ticks) + 7)
    return space.diameter + np.ceil(tail) + 1


@dataclass(frozen=True)
class JointChain:
    """Groups of one size, or one for all. At each tick of a Poisson clock, a group stays or makes a move."""

    space: JointSpace
    rates: Float[Tensor, "#group move joint"]
    clock_rate: Float[Tensor, " #group"]
    barred: Bool[Tensor, "group move joint"] | None = None  # the jumps that a record rules out
    _powers: dict[int, Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, model: Model, batch: Batch, space: JointSpace, step: int) -> "JointChain":
        """At the rates of this step."""
        count = len(batch.groups)
        rates = model.rates.leaving(space.base[space.states].repeat(count, 1)[:, None], batch, slice(step, step + 1))
        rates = rates.transpose(2, 3).reshape(count, -1, space.size)
        clock_rate = rates.detach().sum(1).amax(1).clamp(min=1e-100)
        if not clock_rate.isfinite().all():
            raise InputError("A rate is infinite or NaN. Check model.parameters and the weights of the edges.")
        return cls(space, rates, clock_rate)

    @cached_property
    def probabilities(self) -> Float[Tensor, "#group 1+move joint"]:
        """Of staying at a tick, and of each move."""
        clock_rate = self.clock_rate[:, None, None]
        unseen = self.rates if self.barred is None else self.rates.masked_fill(self.barred, 0.0)
        return torch.cat([clock_rate - self.rates.sum(1, keepdim=True), unseen], dim=1) / clock_rate

    @cached_property
    def targets(self) -> Int[Tensor, "1+move joint"]:
        return torch.cat([torch.arange(self.space.size, device=self.rates.device)[None], self.space.targets])

    def jumps(
        self, groups: Int[Tensor, " jump"], nodes: Int[Tensor, " jump"], states: Int[Tensor, " jump"]
    ) -> tuple[Float[Tensor, "group joint"], Int[Tensor, "group joint"]]:
        """For recorded jumps at one time, sorted by group: their density from each joint state, and where they lead."""
        space = self.space
        arrives = space.base[space.entered[nodes]] == states[:, None, None]
        entered = (space.entered[nodes] * arrives).amax(1)
        shifts = (entered - space.states[nodes]) * space.num_states ** nodes[:, None]
        rates = (self.rates.unflatten(1, (len(space.states), -1))[groups, nodes] * arrives).sum(1)
        density = torch.ones_like(self.rates[:, 0])
        rank = repeats_before(groups.cpu().numpy())
        for own in (torch.as_tensor(rank == at, device=rates.device) for at in range(rank.max() + 1)):
            density = density.index_put((groups[own],), density[groups[own]] * rates[own])
        return density, self.targets[0].repeat(len(density), 1).index_add(0, groups, shifts)

    def powers(self, ticks: float) -> Float[Tensor, "#group term joint joint"]:
        """Of one tick's transition matrix: all that a step of so many ticks needs."""
        chances = self.probabilities.mT
        size = self.space.size
        count = self._terms(ticks)
        if count in self._powers:
            return self._powers[count]
        matrix = chances.new_zeros(len(chances), size, size).scatter_add(2, self.targets.T.expand_as(chances), chances)
        rows = torch.eye(size, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
        while (missing := count * size - rows.shape[1]) > 0:
            rows = torch.cat([rows, rows[:, :missing] @ matrix], dim=1)
            matrix = matrix @ matrix
        return self._powers.setdefault(count, rows.unflatten(1, (count, size)))

    def matrices(self, widths: Float[Tensor, "group step"]) -> Float[Tensor, "group step joint joint"]:
        """``exp(width Q)`` for all steps at once. They share the powers, so this suits few joint states."""
        ticks = self.clock_rate[:, None] * widths
        most = float(ticks.max())
        squarings = math.ceil(math.log2(max(most / SOLVER.dense_ticks, 1)))
        powers = self.powers(most * 0.5**squarings)
        order = torch.arange(powers.shape[1], dtype=ticks.dtype, device=ticks.device)
        ratios = ticks[..., None] * (0.5**squarings / order.clamp(min=1))
        ratios[..., 0] = 1
        weights = ratios.cumprod_(-1)
        weights /= weights.sum(-1, keepdim=True)  # not by exp(ticks): each squaring would double the tail that is cut
        matrices = weights @ powers.flatten(2).squeeze(0)
        return self._squared(matrices.unflatten(2, powers.shape[2:]), squarings)

    def advance(
        self, values: Float[Tensor, "group joint"], widths: Float[Tensor, " group"]
    ) -> Float[Tensor, "group joint"]:
        """``values @ exp(width Q)``."""
        ticks = self.clock_rate * widths
        most = float(ticks.max())
        if most == 0:
            return values
        probabilities = self.probabilities.expand(len(values), -1, -1)
        count, moves, joint = probabilities.shape
        squarings = max(0, math.ceil(math.log2(most)))
        terms = self._terms(most)
        series_work = terms * (moves * joint + SOLVER.call_cost / count)
        dense_work = (
            self._terms(1) * (moves * joint**2 + SOLVER.call_cost / count) + squarings * joint**3 * SOLVER.dense_cost
        )
        if min(series_work, dense_work) > SOLVER.most_work:
            raise InputError(
                f"The rates allow {most:.3g} jumps between two times, too many for inference.method=exact on "
                f"{joint:,} joint states. Check that model.parameters are in the data's unit of time."
            )
        if series_work <= dense_work and terms <= 2 * SOLVER.usual_terms:
            return self._series(values[:, None], probabilities, ticks)[:, 0]
        # Stiff rates or a long gap: a few groups at a time, computed again for the gradient rather than kept.
        dense = dense_work < series_work
        held = joint**2 * (moves + self._terms(1) + squarings) if dense else joint * terms
        solve = partial(self._by_squaring, squarings=squarings) if dense else self._series
        parts = []
        for rows in torch.arange(count, device=values.device).split(max(1, SOLVER.memory // held)):
            parts.append(recomputed(partial(solve, values[rows, None], probabilities[rows], ticks[rows])))
        return torch.cat(parts)[:, 0]

    def _terms(self, ticks: float) -> int:
        return int(count_terms(self.space, ticks))

    def _series(
        self, values: Float[Tensor, "group row joint"], probabilities: Tensor, ticks: Tensor
    ) -> Float[Tensor, "group row joint"]:
        order = torch.arange(self._terms(float(ticks.max())), dtype=ticks.dtype, device=ticks.device)[:, None]
        weights = (torch.xlogy(order, ticks) - torch.lgamma(order + 1)).softmax(0)[..., None, None]
        probabilities = probabilities[:, None]
        targets = self.targets.flatten().expand(*values.shape[:2], -1)
        total = weights[0] * values
        nothing = torch.zeros_like(values)
        for weight in weights[1:]:
            values = nothing.scatter_add(2, targets, (probabilities * values[:, :, None]).flatten(2))
            total = torch.addcmul(total, weight, values)
        return total

    def _by_squaring(
        self, values: Tensor, probabilities: Tensor, ticks: Tensor, squarings: int
    ) -> Float[Tensor, "group row joint"]:
        """The whole transition matrix of a short step, squared up: the work grows as the logarithm of the rates."""
        identity = torch.eye(values.shape[2], dtype=values.dtype, device=values.device).expand(len(values), -1, -1)
        return values @ self._squared(self._series(identity, probabilities, ticks * 0.5**squarings), squarings)

    def _squared(self, matrix: Float[Tensor, "*site joint joint"], times: int) -> Float[Tensor, "*site joint joint"]:
        for _ in range(times):
            matrix = matrix @ matrix
            if self.barred is None:  # squaring would double the rounding in the row sums, which are 1 without records
                matrix = matrix / matrix.sum(-1, keepdim=True)
        return matrix
