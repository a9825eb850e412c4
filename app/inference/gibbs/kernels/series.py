"""Uniformisation (Jensen, 1953), for a block of sixteen segments at once: their matrices, and the series in those.

With M a segment's matrix, which has no negative entry, ``exp(M) b = b / 0! + M (b / 1! + M (b / 2! + ...))``. A
recorded jump is a segment with the one term ``M b``. Each bracket waits for the next, so the lanes hold different
segments. That takes two rounds: the whole matrices ``exp(M)`` give each segment its b, and b gives its brackets.
"""

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, HALVINGS, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import cell, flat
from app.kernels import WIDTH, Responses, Targets
from app.kernels.jit import inlined
from app.kernels.lanes import Lanes, anywhere, double, get, lane_numbers, larger, put, read, summed, where
from app.kernels.rate import contact_rate


@inlined
def set_matrices(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses | None,
    node: int, count: int, beta: float, workspace: Workspace,
) -> tuple[float, bool]:  # fmt: skip
    """Fill `matrices` and `mean_ticks`. Returns the sum of those, and whether some are too many for one series.

    The matrix of a recorded jump holds the rates of all the jumps into its state.
    """
    matrices = workspace.matrices
    row = read(topology.row, node)
    ticks = double(0.0)
    too_many = False
    for at in range(count if len(topology.allowed) else 0):
        jump = flat(workspace.jump, at)[0]
        step = flat(workspace.step, at)[0]
        for state in range(len(targets)):
            may = topology.allowed[node, step, state] if jump == FREE else topology.base[state] == jump
            cell(workspace.allowed, at, len(targets))[state * WIDTH] = may
    for block in range(count_blocks(count)):
        steps = get(workspace.step, block)
        widths = get(workspace.width, block)
        largest = double(0.0)
        first, last = epochs_of(topology, block, count, workspace)
        for epoch in range(first, last + 1):
            begun = steps >= (read(topology.epoch_starts, epoch) if epoch > first else 0)
            for state in range(len(targets)):
                for exit in range(len(targets[0])):
                    rate = contact_rate(double(0.0), values.table, row, epoch, state, exit, workspace.mixed, block)
                    put(matrices, block, state, exit + 1, where(begun, rate, get(matrices, block, state, exit + 1)))
        for state in range(len(targets)):
            total = double(0.0)
            for channel in range(len(channels)):
                share = beta * read(topology.infectious, channel, state + 1)
                total += larger(get(workspace.hazard, channel, block), 0.0) * share
                if responses is not None:  # pressing may lower a rate, and then all other states bear the difference
                    total += larger(0.0 - get(workspace.hazard, channel, block), 0.0) * (beta - share)
            for exit in range(len(targets[0])):
                rate = get(matrices, block, state, exit + 1)
                allowed = get(workspace.allowed, block, targets[state][exit]) > 0
                put(matrices, block, state, exit + 1, where(allowed, rate * exposure(block, workspace), 0.0))
                total += rate
            put(matrices, block, state, 0, total)
            largest = larger(largest, total)
        for state in range(len(targets)):
            put(matrices, block, state, 0, (largest - get(matrices, block, state, 0)) * widths)
        own = where(held(block, count), largest * widths, 0.0)
        put(workspace.mean_ticks, block, own)
        ticks += own
        too_many |= anywhere(own > read(values.limits, 2**HALVINGS - 1))
    return summed(ticks), too_many


@inlined
def count_blocks(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@inlined
def held(block: int, count: int) -> Lanes:
    """The lanes that hold one of `count` segments. The others hold what an earlier node left."""
    return lane_numbers() < count - block * WIDTH


@inlined
def epochs_of(topology: Topology, block: int, count: int, workspace: Workspace) -> tuple[int, int]:
    """The first and the last."""
    first = read(workspace.step, block, 0)
    last = read(workspace.step, block, min(count - block * WIDTH, WIDTH) - 1)
    return read(topology.epochs, first), read(topology.epochs, last)


@inlined
def exposure(block: int, workspace: Workspace) -> Lanes:
    """The factor from a rate to its entry of the matrix."""
    return where(get(workspace.jump, block) == FREE, get(workspace.width, block), 1.0)


COEFFICIENTS = np.cumprod(1 / np.arange(160.0).clip(min=1))  # 1 / k!, for the longest chain of states that int8 holds


@inlined
def count_terms(values: Values, count: int, workspace: Workspace) -> int:
    """Fill `terms` and `first_term`. Returns the terms of all `count` segments, or -1 if `series` has no room."""
    total = double(0.0)
    used = 0
    for block in range(count_blocks(count)):
        ticks = get(workspace.mean_ticks, block)
        terms = double(values.spare_terms)
        most = 0
        while most < 2**HALVINGS - 1 and anywhere(ticks > read(values.limits, most)):
            terms = where(ticks > read(values.limits, most), terms + 1, terms)
            most = most + 1
        terms = where(held(block, count), where(get(workspace.jump, block) == FREE, terms, 1.0), 0.0)
        put(workspace.terms, block, terms)
        total = total + terms
        used = used + most + values.spare_terms + 1
        workspace.first_term[block + 1] = used
    return int(summed(total)) if used <= len(workspace.series) else -1


@inlined
def exponentiate(targets: Targets, count: int, workspace: Workspace) -> None:
    """Fill `transitions`. The odd brackets go to its spare block."""
    size = len(targets)
    matrices = workspace.matrices
    sums = workspace.transitions
    spare = len(workspace.transitions) - 1
    for block in range(count_blocks(count)):
        top = _top(block, workspace)
        orders = _orders(block, workspace)
        outer = spare if top & 1 else block
        coefficient = _coefficient(orders, top)
        for state in range(size):
            for end in range(size):
                put(sums, outer, state, end, coefficient if state == end else double(0.0))
        for term in range(top - 1, -1, -1):
            inner = outer
            outer = block + spare - outer
            coefficient = _coefficient(orders, term)
            for state in range(size):
                stay = get(matrices, block, state, 0)
                leave = get(matrices, block, state, 1)
                for end in range(size):
                    total = stay * get(sums, inner, state, end)
                    total = coefficient + total if state == end else total
                    total += leave * get(sums, inner, targets[state][0], end)
                    for exit in range(1, len(targets[0])):
                        total += get(matrices, block, state, exit + 1) * get(sums, inner, targets[state][exit], end)
                    put(sums, outer, state, end, total)


@inlined
def expand(targets: Targets, count: int, workspace: Workspace) -> None:
    """Fill `series` from `ends`."""
    series = workspace.series
    matrices = workspace.matrices
    for block in range(count_blocks(count)):
        first = read(workspace.first_term, block)
        top = _top(block, workspace)
        orders = _orders(block, workspace)
        for state in range(len(targets)):
            put(series, first + top, state, _coefficient(orders, top) * get(workspace.ends, block, state))
        for term in range(top - 1, -1, -1):
            inner = first + term + 1
            coefficient = _coefficient(orders, term)
            for state in range(len(targets)):
                total = coefficient * get(workspace.ends, block, state)
                total += get(matrices, block, state, 0) * get(series, inner, state)
                for exit in range(len(targets[0])):
                    total += get(matrices, block, state, exit + 1) * get(series, inner, targets[state][exit])
                put(series, first + term, state, total)


@inlined
def differentiate(targets: Targets, block: int, workspace: Workspace) -> None:
    """Fill `matrix_gradient` from `begins`, by the adjoint of `expand`."""
    series = workspace.series
    slopes = workspace.matrix_gradient
    laws = workspace.laws
    matrices = workspace.matrices
    for state in range(len(targets)):
        put(laws, 0, state, get(workspace.begins, block, state))
        for move in range(1 + len(targets[0])):
            put(slopes, state, move, 0.0)
    for term in range(_top(block, workspace)):
        inner = read(workspace.first_term, block) + term + 1
        now = term & 1
        for state in range(len(targets)):
            law = get(laws, now, state)
            put(slopes, state, 0, get(slopes, state, 0) + law * get(series, inner, state))
            put(laws, 1 - now, state, law * get(matrices, block, state, 0))
        for state in range(len(targets)):
            law = get(laws, now, state)
            for exit in range(len(targets[0])):
                target = targets[state][exit]
                move = exit + 1
                put(slopes, state, move, get(slopes, state, move) + law * get(series, inner, target))
                put(laws, 1 - now, target, get(laws, 1 - now, target) + law * get(matrices, block, state, move))


@inlined
def _top(block: int, workspace: Workspace) -> int:
    return read(workspace.first_term, block + 1) - read(workspace.first_term, block) - 1


@inlined
def _orders(block: int, workspace: Workspace) -> tuple[Lanes, Lanes]:
    """Each segment's lowest power of M, and its highest."""
    return where(get(workspace.jump, block) == FREE, double(0.0), 1.0), get(workspace.terms, block)


@inlined
def _coefficient(orders: tuple[Lanes, Lanes], term: int) -> Lanes:
    return where((orders[0] <= term) & (orders[1] >= term), double(read(COEFFICIENTS, term)), 0.0)
