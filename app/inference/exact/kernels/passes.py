"""The forward and backward recursions, with the gradient, on blocks of groups."""

import math
from typing import NamedTuple

import numpy as np

from app.inference.exact.kernels.series import AHEAD, FIXED, PULL, WIDTHS, Strips, advance, pull_back
from app.kernels.jit import kernel, part

LEAST_LOG = math.log(1e-300)
# Each time has three vectors: the filter, the normalised potentials, and the law before a recorded jump.
FILTER = FIXED
POTENTIAL = FIXED + 1
MOVED = FIXED + 2
PER_TIME = 3


class BlockRates(NamedTuple):
    rates: np.ndarray  # distinct group move joint; one group may stand for all
    rates_of: np.ndarray  # epoch: which of those it has
    barred: np.ndarray  # epoch group move joint, or empty
    clock_rate: np.ndarray  # epoch group
    epochs: np.ndarray  # step
    widths: np.ndarray  # group step
    terms: np.ndarray  # block step: of the series, after its first; 0 in the padding


class BlockObservations(NamedTuple):
    factors: np.ndarray  # kind state
    initial: np.ndarray  # group node: a kind
    kinds: np.ndarray  # group time node
    density: np.ndarray  # group step joint: of the recorded jumps; or empty
    leads_to: np.ndarray  # likewise


class BlockSolution(NamedTuple):
    """All but the first are empty, if only that is wanted. It is NaN where the results are impossible."""

    log_likelihood: np.ndarray  # group
    marginals: np.ndarray  # group time node state
    rate_gradient: np.ndarray  # distinct group move joint
    density_gradient: np.ndarray  # group step joint


class BlockWorkspace(NamedTuple):
    memory: np.ndarray  # vector number 1; after those of the times come the powers, of all steps if there is room
    forward: Strips
    backward: Strips
    slopes: np.ndarray  # the gradient in `backward.values`


@kernel
def solve_blocks(
    first: int,
    last: int,
    size: int,
    generators: BlockRates,
    seen: BlockObservations,
    found: BlockSolution,
    workspace: BlockWorkspace,
) -> None:
    """A block has `size` groups. The last is filled up with copies of the last group."""
    powers = FIXED + PER_TIME * seen.kinds.shape[1]
    for block in range(first, last):
        terms = generators.terms[block]
        length = 0
        needed = 0
        for step in range(len(terms)):
            length = step + 1 if terms[step] else length
            needed = needed + terms[step]
        keeps = powers + needed < len(workspace.memory)
        _forward(block * size, size, terms[:length], powers, keeps, generators, seen, found, workspace)
        if len(found.marginals):
            _backward(
                block * size, size, terms[:length], powers + needed * keeps, keeps, generators, seen, found, workspace
            )


@part
def _forward(
    first: int, size: int, terms: np.ndarray, powers: int, keeps: bool, generators: BlockRates, seen: BlockObservations,
    found: BlockSolution, workspace: BlockWorkspace,
) -> None:  # fmt: skip
    memory = workspace.memory
    last = len(generators.widths) - 1
    joint = generators.rates.shape[3]
    for time in range(len(terms) + 1):
        now = PER_TIME * time
        step = time - 1
        law = memory[FILTER + now]
        potential = memory[POTENTIAL + now]
        moved = memory[MOVED + now]
        if time:
            if step == 0 or generators.epochs[step] != generators.epochs[step - 1]:
                _load(first, size, generators.epochs[step], generators, workspace)
            _tile(first, size, step, generators, memory[WIDTHS])
            total = (MOVED if len(seen.density) else FILTER) + now
            advance(workspace.forward, memory, FILTER + now - PER_TIME, total, powers, terms[step])
            powers += terms[step] * keeps
        for own in range(size):
            group = min(first + own, last)
            ticks = 0.0
            mass = 0.0
            if time == 0:
                _product(seen.factors, seen.initial[group], own, size, law)
            else:
                rated = min(group, generators.clock_rate.shape[1] - 1)
                ticks = generators.clock_rate[generators.epochs[step], rated] * generators.widths[group, step]
                if len(seen.density):
                    for at in range(own, joint * size, size):
                        law[at, 0] = 0
                    for state in range(joint):
                        flow = moved[state * size + own, 0] * seen.density[group, step, state]
                        law[seen.leads_to[group, step, state] * size + own, 0] += flow
            _product(seen.factors, seen.kinds[group, time], own, size, potential)
            for at in range(own, joint * size, size):
                mass += law[at, 0] * potential[at, 0]
            gained = math.log(mass) - ticks
            inverse = 1 / mass
            for at in range(own, joint * size, size):
                potential[at, 0] *= inverse
                law[at, 0] *= potential[at, 0]
            if first + own <= last:
                found.log_likelihood[group] += gained if gained > LEAST_LOG else math.nan


@part
def _backward(
    first: int, size: int, terms: np.ndarray, powers: int, keeps: bool, generators: BlockRates, seen: BlockObservations,
    found: BlockSolution, workspace: BlockWorkspace,
) -> None:  # fmt: skip
    memory = workspace.memory
    count = min(size, len(generators.widths) - first)
    joint = generators.rates.shape[3]
    ahead = memory[AHEAD]
    pull = memory[PULL]
    for at in range(joint * size):
        ahead[at, 0] = 1
    for time in range(len(terms), -1, -1):
        now = PER_TIME * time
        step = time - 1
        law = memory[FILTER + now]
        potential = memory[POTENTIAL + now]
        moved = memory[MOVED + now]
        for at in range(joint * size):
            law[at, 0] *= ahead[at, 0]
            pull[at, 0] = potential[at, 0] * ahead[at, 0]
        for own in range(count):
            _fold(law[: joint * size], own, size, found.marginals[first + own, time])
        if time == 0:
            return
        for own in range(count if len(seen.density) else 0):
            for state in range(joint):
                at = state * size + own
                onward = seen.leads_to[first + own, step, state] * size + own
                later = potential[onward, 0] * ahead[onward, 0]
                found.density_gradient[first + own, step, state] = moved[at, 0] * later
                pull[at, 0] = seen.density[first + own, step, state] * later
        _tile(first, size, step, generators, memory[WIDTHS])
        powers -= terms[step] * keeps
        if not keeps:
            advance(workspace.forward, memory, FILTER + now - PER_TIME, AHEAD, powers, terms[step])
        pull_back(workspace.backward, workspace.slopes, memory, powers, terms[step])
        if step == 0 or generators.epochs[step] != generators.epochs[step - 1]:
            _unload(first, count, size, generators.epochs[step], generators, workspace, found.rate_gradient)
            if step:
                _load(first, size, generators.epochs[step - 1], generators, workspace)


@part
def _tile(first: int, size: int, step: int, generators: BlockRates, widths: np.ndarray) -> None:
    for own in range(size):
        width = generators.widths[min(first + own, len(generators.widths) - 1), step]
        for at in range(own, generators.rates.shape[3] * size, size):
            widths[at, 0] = width


@part
def _load(first: int, size: int, epoch: int, generators: BlockRates, workspace: BlockWorkspace) -> None:
    """Every call writes the same cells, and the others stay 0."""
    forward = workspace.forward
    backward = workspace.backward
    for own in range(size):
        group = min(first + own, generators.rates.shape[1] - 1)
        for state in range(generators.rates.shape[3]):
            at = state * size + own
            staying = generators.clock_rate[epoch, group]
            for move in range(
                generators.rates.shape[2] - 1, -2, -1
            ):  # staying comes last, for unused exits share its cell
                rate = (
                    max(staying, 0.0) if move < 0 else generators.rates[generators.rates_of[epoch], group, move, state]
                )
                staying -= rate
                if move >= 0 and len(generators.barred) and generators.barred[epoch, group, move, state]:
                    rate = 0.0
                forward.values[forward.cells[move + 1, at], 0] = backward.values[backward.cells[move + 1, at], 0] = rate


@part
def _unload(
    first: int, count: int, size: int, epoch: int, generators: BlockRates, workspace: BlockWorkspace, into: np.ndarray
) -> None:
    """The gradient in the rates, from that in the matrix, which is left at 0."""
    slopes = workspace.slopes
    cells = workspace.backward.cells
    for own in range(count):
        for move in range(generators.rates.shape[2]):
            for state in range(generators.rates.shape[3]):
                at = state * size + own
                barred = len(generators.barred) > 0 and generators.barred[epoch, first + own, move, state]
                arrives = 0.0 if barred else slopes[cells[move + 1, at], 0]
                into[generators.rates_of[epoch], first + own, move, state] += arrives - slopes[cells[0, at], 0]
    for at in range(len(slopes)):
        slopes[at, 0] = 0


@part
def _product(factors: np.ndarray, kinds: np.ndarray, own: int, size: int, joint: np.ndarray) -> None:
    """Over the nodes of one group of the block, of each one's factor in its own state."""
    joint[own, 0] = 1.0
    filled = size
    for node in range(len(kinds)):
        for state in range(factors.shape[1] - 1, -1, -1):
            for at in range(own, filled, size):
                joint[state * filled + at, 0] = joint[at, 0] * factors[kinds[node], state]
        filled *= factors.shape[1]


@part
def _fold(joint: np.ndarray, own: int, size: int, marginals: np.ndarray) -> None:
    """It sums that group's nodes out of `joint`, one by one."""
    filled = len(joint)
    for node in range(len(marginals) - 1, -1, -1):
        filled //= marginals.shape[1]
        for state in range(marginals.shape[1]):
            total = 0.0
            for at in range(own, filled, size):
                total += joint[state * filled + at, 0]
                joint[at, 0] += joint[state * filled + at, 0] if state else 0.0
            marginals[node, state] = total
