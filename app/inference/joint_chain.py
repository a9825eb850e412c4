"""Small groups as single Markov chains on their joint states, moved through time by uniformisation.

With a `clock_rate` no lower than any exit rate, ``exp(t Q) = sum_k Poisson(k; clock_rate t) (I + Q / clock_rate)^k``.
No term is negative, so small probabilities keep their digits and impossible states stay at exactly 0.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Float, Int
from scipy import special
from torch import Tensor

from app.errors import InputError
from app.inference.recompute import recomputed
from app.model.base import Model
from app.model.batch import Batch
from app.model.record import repeats_before

TOLERANCE = 1e-11  # the Poisson mass that is left out
MEMORY = 2**25  # numbers held at once
USUAL_TERMS = 40  # of the series, for one step between visits
COMPILED_TICKS = 200  # beyond this, squaring is the shorter way
# Work is counted in entries of a sparse product. A torch call, and an entry of a dense product, cost about:
CALL_COST, DENSE_COST = 10_000, 1 / 30
MAX_WORK = 1e11  # for one group and one step: some minutes


@dataclass(frozen=True)
class JointChain:
    """Groups of one size. At each tick of a Poisson clock, a group stays (move 0) or one node takes one exit."""

    states: Int[Tensor, "node joint"]
    targets: Int[Tensor, "move joint"]
    probabilities: Float[Tensor, "group move joint"]
    clock_rate: Float[Tensor, " group"]
    diameter: int  # the most jumps from one joint state to another
    compiled: bool = False  # faster, but with no second derivative
    rates: Float[Tensor, "group move joint"] | None = None  # without move 0; kept if some jumps must not happen unseen

    @classmethod
    def of(cls, model: Model, batch: Batch, step: int = 0, compiled: bool = False) -> "JointChain":
        count, size, num_states = len(batch.groups), len(batch.groups[0].nodes), model.rates.num_states
        joint = torch.arange(num_states**size, device=batch.device)
        places = num_states ** torch.arange(size, device=batch.device)[:, None]
        states = joint // places % num_states
        shifts = (model.rates.targets[states] - states[..., None]) * places[..., None]
        targets = torch.cat([joint[None], joint + shifts.transpose(1, 2).flatten(0, 1)])
        rates = model.rates.leaving(states.repeat(count, 1)[:, None], batch, slice(step, step + 1))
        rates = rates.transpose(2, 3).reshape(count, -1, len(joint))
        leaving = rates.sum(1, keepdim=True)
        clock_rate = leaving.detach().amax((1, 2)).clamp(min=1e-100)
        if not clock_rate.isfinite().all():
            raise InputError("A rate is infinite or NaN. Check model.parameters and the weights of the edges.")
        unseen, kept = rates, None
        if batch.record is not None:
            forbids = torch.as_tensor(batch.record.forbids(step, num_states), device=batch.device)
            nodes = torch.arange(size, device=batch.device)[:, None, None]
            barred = forbids.view(count, size, num_states)[:, nodes, model.rates.targets[states].transpose(1, 2)]
            unseen, kept = rates.masked_fill(barred.flatten(1, 2), 0.0), rates
        probabilities = torch.cat([clock_rate[:, None, None] - leaving, unseen], dim=1) / clock_rate[:, None, None]
        return cls(states, targets, probabilities, clock_rate, size * model.rates.longest_chain, compiled, kept)

    def jumps(
        self, groups: Int[Tensor, " jump"], nodes: Int[Tensor, " jump"], states: Int[Tensor, " jump"], count: int
    ) -> tuple[Float[Tensor, "group joint"], Int[Tensor, "group joint"]]:
        """For recorded jumps at one time, sorted by group: their density from each joint state, and where they lead."""
        assert self.rates is not None
        shifts = (states[:, None] - self.states[nodes]) * count ** nodes[:, None]
        arrives = self.targets[1:].unflatten(0, (len(self.states), -1))[nodes] == (self.targets[0] + shifts)[:, None]
        rates = (self.rates.unflatten(1, (len(self.states), -1))[groups, nodes] * arrives).sum(1)
        density, rank = torch.ones_like(self.rates[:, 0]), repeats_before(groups.cpu().numpy())
        for own in (torch.as_tensor(rank == at, device=rates.device) for at in range(rank.max() + 1)):
            density = density.index_put((groups[own],), density[groups[own]] * rates[own])
        return density, self.targets[0].repeat(len(density), 1).index_add(0, groups, shifts)

    def advance(
        self, values: Float[Tensor, "group joint"], widths: Float[Tensor, " group"], backward: bool = False
    ) -> Float[Tensor, "group joint"]:
        """``values @ exp(width Q)``, or with `backward`, ``exp(width Q) @ values``."""
        ticks = self.clock_rate * widths
        most = float(ticks.max())
        if most == 0:
            return values
        if self.compiled and not backward and values.device.type == "cpu" and most <= COMPILED_TICKS:
            from app.inference.compiled.series import Series

            return Series.apply(values, self.probabilities, self.targets, ticks, self.diameter, TOLERANCE)
        count, moves, joint = self.probabilities.shape
        squarings = max(0, math.ceil(math.log2(most)))
        series_work = self._terms(most) * (moves * joint + CALL_COST / count)
        dense_work = self._terms(1) * (moves * joint**2 + CALL_COST / count) + squarings * joint**3 * DENSE_COST
        if min(series_work, dense_work) > MAX_WORK:
            raise InputError(
                f"The rates allow {most:.3g} jumps between two times, too many for inference.method=exact on "
                f"{joint:,} joint states. Check that model.parameters are in the data's unit of time."
            )
        if series_work <= dense_work and self._terms(most) <= 2 * USUAL_TERMS:
            return self._series(values[:, None], ticks, backward)[:, 0]
        # Stiff rates or a long gap: a few groups at a time, computed again for the gradient rather than kept.
        dense = dense_work < series_work
        held = joint**2 * (moves + self._terms(1) + squarings) if dense else joint * self._terms(most)
        parts = []
        for rows in torch.arange(count, device=values.device).split(max(1, MEMORY // held)):
            part = replace(self, probabilities=self.probabilities[rows], clock_rate=self.clock_rate[rows])
            solve = partial(part._squared, squarings=squarings) if dense else part._series
            own = values[rows, None]
            parts.append(recomputed(partial(solve, own, ticks[rows], backward), [own, part.probabilities]))
        return torch.cat(parts)[:, 0]

    def _terms(self, ticks: float) -> int:
        """The Poisson tail starts after the jumps that the farthest state needs, however short the step."""
        tail = special.pdtrik(1 - TOLERANCE, ticks) if ticks < 1e6 else ticks + 7 * math.sqrt(ticks)
        return self.diameter + math.ceil(tail) + 1

    def _series(
        self, values: Float[Tensor, "group row joint"], ticks: Float[Tensor, " group"], backward: bool
    ) -> Float[Tensor, "group row joint"]:
        order = torch.arange(self._terms(float(ticks.max())), dtype=ticks.dtype, device=ticks.device)[:, None]
        weights = (torch.xlogy(order, ticks) - torch.lgamma(order + 1)).softmax(0)[..., None, None]
        probabilities = self.probabilities[:, None]
        targets = self.targets.flatten().expand(*values.shape[:2], -1)
        total, nothing = weights[0] * values, torch.zeros_like(values)
        for weight in weights[1:]:
            if backward:
                values = (probabilities * values.gather(2, targets).unflatten(2, self.targets.shape)).sum(2)
            else:
                values = nothing.scatter_add(2, targets, (probabilities * values[:, :, None]).flatten(2))
            total = torch.addcmul(total, weight, values)
        return total

    def _squared(
        self, values: Float[Tensor, "group row joint"], ticks: Float[Tensor, " group"], backward: bool, squarings: int
    ) -> Float[Tensor, "group row joint"]:
        """The whole transition matrix of a short step, squared up: the work grows as the logarithm of the rates."""
        identity = torch.eye(values.shape[2], dtype=values.dtype, device=values.device)
        matrix = self._series(identity.expand(len(values), -1, -1), ticks * 0.5**squarings, backward=False)
        for _ in range(squarings):
            matrix = matrix @ matrix
            if self.rates is None:  # squaring would double the rounding in the row sums, which are 1 without records
                matrix = matrix / matrix.sum(2, keepdim=True)
        return values @ (matrix.mT if backward else matrix)
