"""The recursions by the compiled kernel, on the CPU and with one derivative."""

import threading
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from app.inference.exact.chain import SOLVER, count_terms
from app.inference.exact.kernels.passes import (
    PER_TIME,
    BlockObservations,
    BlockRates,
    BlockSolution,
    BlockWorkspace,
    solve_blocks,
)
from app.inference.exact.kernels.series import FIXED, Strips
from app.inference.exact.terms import Design, Terms
from app.inference.kernel_inputs import array
from app.kernels import WIDTH
from app.kernels.memory import aligned_zeros
from app.kernels.threads import in_parallel

Table = tuple[np.ndarray, np.ndarray, np.ndarray]
_spare = threading.local()


class Blocks:
    """A design, laid out for the kernel."""

    def __init__(self, design: Design) -> None:
        self.design = design
        space = design.space
        self.size = min(max(SOLVER.vector // space.size, 1), design.count)  # groups in a block
        self.firsts = np.arange(0, design.count, self.size)
        states = np.vstack([np.arange(space.size), array(space.targets, np.int64)])
        targets = (states[..., None] * self.size + np.arange(self.size)).reshape(len(states), -1)
        sources = np.broadcast_to(targets[0], targets.shape)
        self.tables = _strips(targets, sources), _strips(sources, targets)
        self.widths = array(design.batch.group_widths, np.float64)
        self.kinds = array(design.kinds, np.int64)

    def solve(self, terms: Terms, smooth: bool) -> tuple[Float[Tensor, " group"], Float[np.ndarray, "..."]] | None:
        """The log-likelihood, and with `smooth` the marginals. None if it cannot vouch for them: torch then decides."""
        ticks = np.maximum.reduceat(terms.ticks.numpy(), self.firsts)
        if ticks.max() > SOLVER.most_ticks or terms.log_joint is not None:
            return None
        count = self.design.count
        space = self.design.space
        rates = torch.stack([chain.rates for chain in terms.unbarred])
        logs = torch.cat([terms.log_potentials, terms.log_initial.flatten(0, 1)])
        initial = np.arange(len(terms.log_potentials), len(logs)).reshape(count, -1)
        shape = count, self.widths.shape[1] if terms.jumps else 0, space.size
        density = rates.new_ones(shape)
        leads_to = np.tile(np.arange(space.size), (*shape[:2], 1))
        if terms.jumps:
            densities, targets = (torch.stack(each, dim=1) for each in zip(*terms.jumps.values(), strict=True))
            density[:, list(terms.jumps)] = densities
            leads_to[:, list(terms.jumps)] = targets.numpy()
        counts = np.zeros(ticks.shape, np.int64)
        counts[ticks > 0] = count_terms(space, ticks[ticks > 0]) - 1
        generators = BlockRates(
            array(rates, np.float64),
            self.design.rates_of,
            np.zeros((0, 0, 0, 0), bool) if self.design.barred is None else self.design.barred.numpy(),
            np.stack([chain.clock_rate.numpy() for chain in terms.chains]),
            self.design.epochs,
            self.widths,
            counts,
        )
        scales = logs.detach().amax(1, keepdim=True)
        recorded = (each[: count * bool(terms.jumps)] for each in (array(density, np.float64), leads_to))
        seen = BlockObservations(array((logs.detach() - scales).exp(), np.float64), initial, self.kinds, *recorded)
        backward = smooth or any(each.requires_grad for each in (rates, logs))
        found = self._run(generators, seen, count * backward)
        # The backward pass can overflow in states that the past all but rules out.
        sound = (np.abs(found.marginals[:, 0, 0].sum(-1) - 1) < 1e-9).all() and np.isfinite(found.rate_gradient.sum())
        if not (sound and np.isfinite(found.log_likelihood).all()):
            return None
        value = found.log_likelihood + sum(scales.numpy()[each.reshape(count, -1), 0].sum(1) for each in seen[1:3])
        return _Solved.apply(torch.from_numpy(value), found, seen, rates, logs, density), found.marginals

    def _run(self, generators: BlockRates, seen: BlockObservations, rows: int) -> BlockSolution:
        size = len(self.tables[0][0]) * WIDTH
        count, times, nodes = self.kinds.shape
        found = BlockSolution(
            np.zeros(count),
            np.zeros((rows, times, nodes, seen.factors.shape[1])),
            np.zeros((len(generators.rates), rows, *generators.rates.shape[2:])),
            np.zeros(seen.density[:rows].shape),
        )
        costs = generators.terms.sum(1)
        powers = 1 + max(generators.terms.max(), min(costs.max(), SOLVER.kept_powers // size) * bool(rows))

        def work(first: int, last: int) -> None:
            forward, backward = (Strips(*each, aligned_zeros(len(each[1]) * WIDTH, 1)) for each in self.tables)
            memory = _memory(FIXED + PER_TIME * times + powers, size, self.size * self.design.space.size)
            workspace = BlockWorkspace(memory, forward, backward, aligned_zeros(len(backward.values), 1))
            solve_blocks(first, last, self.size, generators, seen, found, workspace)

        in_parallel(work, costs + 1, threaded=costs.sum() * size >= SOLVER.threaded_work)
        return found


def _strips(rows: Int[np.ndarray, "move number"], columns: Int[np.ndarray, "move number"]) -> Table:
    """The first three fields of `Strips`, for a matrix with these entries."""
    index, lane = np.divmod(rows, WIDTH)
    span = rows.shape[1] + WIDTH
    keys, strip = np.unique(index * span + columns - lane + WIDTH, return_inverse=True)
    first = np.searchsorted(keys // span, np.arange(index.max() + 2))
    return first, keys % span - WIDTH, np.ascontiguousarray(strip.reshape(rows.shape) * WIDTH + lane)


def _memory(vectors: int, size: int, used: int) -> Float[np.ndarray, "vector number 1"]:
    """Each thread keeps its own, for fresh pages would cost as much as the work on them."""
    if len(getattr(_spare, "numbers", ())) < vectors * size:
        _spare.numbers = aligned_zeros(2 * vectors * size)
    memory = _spare.numbers[: vectors * size].reshape(vectors, size, 1)
    memory[:FIXED] = 0
    memory[:, used:] = 0
    return memory


class _Solved(torch.autograd.Function):
    """The kernel has found each group's gradient already. That in a log potential is the marginal."""

    @staticmethod
    def forward(
        context: Any, value: Tensor, found: BlockSolution, seen: BlockObservations, rates: Tensor, *others: Tensor
    ) -> Tensor:
        context.save_for_backward(*map(torch.from_numpy, found[1:]))
        context.seen = seen
        context.shared = rates.shape[1] < len(value)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (weights,) = gradients
        seen = context.seen
        marginals, rate_gradient, density_gradient = context.saved_tensors
        rate_gradient = rate_gradient * weights[:, None, None]
        log_gradient = None
        if context.needs_input_grad[4]:
            marginals = marginals * weights[:, None, None, None]
            log_gradient = marginals.new_zeros(seen.factors.shape)
            log_gradient[seen.initial[0, 0] :] = marginals[:, 0].flatten(0, 1)
            for state in range(marginals.shape[3]):
                own = marginals[..., state].flatten()
                log_gradient[:, state] += torch.bincount(torch.from_numpy(seen.kinds).flatten(), own, len(log_gradient))
        density_gradient = density_gradient * weights[:, None, None] if len(density_gradient) else None
        if context.shared:
            rate_gradient = rate_gradient.sum(1, keepdim=True)
        return None, None, None, rate_gradient, log_gradient, density_gradient
