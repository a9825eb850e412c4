"""The series of uniformisation, for a block of sixteen segments at once.

With M a segment's matrix, which has no negative entry, ``exp(M) b = b / 0! + M (b / 1! + M (b / 2! + ...))``. A
recorded jump is a segment with the one term ``M b``. Each bracket waits for the next, so the lanes hold different
segments. That takes two rounds: the whole matrices ``exp(M)`` give each segment its b, and b gives its brackets.
"""

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, HALVINGS, Values, Workspace
from app.inference.gibbs.kernels.matrices import count_blocks, held
from app.kernels import Targets
from app.kernels.jit import inlined
from app.kernels.lanes import Lanes, anywhere, double, get, put, read, summed, where

COEFFICIENTS = np.cumprod(1 / np.arange(160.0).clip(min=1))  # 1 / k!, for the longest chain of states that int8 holds


@inlined
def count_terms(values: Values, count: int, workspace: Workspace) -> int:
    """Fill `terms` and `first_term`. Returns the terms of all `count` segments, or -1 if `series` has no room."""
    total, used = double(0.0), 0
    for block in range(count_blocks(count)):
        ticks, terms, most = get(workspace.mean_ticks, block), double(values.spare_terms), 0
        while most < 2**HALVINGS - 1 and anywhere(ticks > read(values.limits, most)):
            terms, most = where(ticks > read(values.limits, most), terms + 1, terms), most + 1
        terms = where(held(block, count), where(get(workspace.jump, block) == FREE, terms, 1.0), 0.0)
        put(workspace.terms, block, terms)
        total, used = total + terms, used + most + values.spare_terms + 1
        workspace.first_term[block + 1] = used
    return int(summed(total)) if used <= len(workspace.series) else -1


@inlined
def exponentiate(targets: Targets, count: int, workspace: Workspace) -> None:
    """Fill `transitions`. The odd brackets go to its spare block."""
    size, matrices, sums, spare = (
        len(targets),
        workspace.matrices,
        workspace.transitions,
        len(workspace.transitions) - 1,
    )
    for block in range(count_blocks(count)):
        top, orders = _top(block, workspace), _orders(block, workspace)
        outer, coefficient = spare if top & 1 else block, _coefficient(orders, top)
        for state in range(size):
            for end in range(size):
                put(sums, outer, state, end, coefficient if state == end else double(0.0))
        for term in range(top - 1, -1, -1):
            inner, outer, coefficient = outer, block + spare - outer, _coefficient(orders, term)
            for state in range(size):
                stay, leave = get(matrices, block, state, 0), get(matrices, block, state, 1)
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
    series, matrices = workspace.series, workspace.matrices
    for block in range(count_blocks(count)):
        first, top, orders = read(workspace.first_term, block), _top(block, workspace), _orders(block, workspace)
        for state in range(len(targets)):
            put(series, first + top, state, _coefficient(orders, top) * get(workspace.ends, block, state))
        for term in range(top - 1, -1, -1):
            inner, coefficient = first + term + 1, _coefficient(orders, term)
            for state in range(len(targets)):
                total = coefficient * get(workspace.ends, block, state)
                total += get(matrices, block, state, 0) * get(series, inner, state)
                for exit in range(len(targets[0])):
                    total += get(matrices, block, state, exit + 1) * get(series, inner, targets[state][exit])
                put(series, first + term, state, total)


@inlined
def differentiate(targets: Targets, block: int, workspace: Workspace) -> None:
    """Fill `matrix_gradient` from `begins`, by the adjoint of `expand`."""
    series, slopes, laws, matrices = workspace.series, workspace.matrix_gradient, workspace.laws, workspace.matrices
    for state in range(len(targets)):
        put(laws, 0, state, get(workspace.begins, block, state))
        for move in range(1 + len(targets[0])):
            put(slopes, state, move, 0.0)
    for term in range(_top(block, workspace)):
        inner, now = read(workspace.first_term, block) + term + 1, term & 1
        for state in range(len(targets)):
            law = get(laws, now, state)
            put(slopes, state, 0, get(slopes, state, 0) + law * get(series, inner, state))
            put(laws, 1 - now, state, law * get(matrices, block, state, 0))
        for state in range(len(targets)):
            law = get(laws, now, state)
            for exit in range(len(targets[0])):
                target, move = targets[state][exit], exit + 1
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
