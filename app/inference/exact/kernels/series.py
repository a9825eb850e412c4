"""One step of uniformisation for a block of groups, forwards and backwards.

A vector holds a number for each joint state of each group, ``[joint, group]`` laid flat. A move adds a fixed shift to
the joint state, so the matrix ``clock_rate + Q`` is a few diagonals. Cut into *strips* of sixteen numbers, they suit
the vector units, whether a strip spans many small groups or the joint states of a large one.

The series has no factor ``exp(-ticks)``, which is taken off the log-likelihood instead.
"""

from typing import NamedTuple

import numpy as np

from app.kernels.jit import inlined, part
from app.kernels.lanes import WIDTH, Lanes, double, get, put, read

AT_ONCE = 8  # terms whose gradient is summed in one pass over the matrix
# The first vectors of the memory. Number 0 stays empty, as does the end of each, for a strip may reach past either end.
WIDTHS = 1
PULL = 2
AHEAD = 3
LATER = 4
FIXED = LATER + AT_ONCE + 1


class Strips(NamedTuple):
    """Numbers ``16 * i`` on of a product are a sum over ``first[i]:first[i + 1]``, of a strip times the vector."""

    first: np.ndarray
    offset: np.ndarray  # strip: where in the vector its sixteen factors start
    cells: np.ndarray  # 1+move number: where among `values` the entry of that move from there belongs; 0 is staying
    values: np.ndarray  # strip*16 1


@inlined
def _product(strips: Strips, at: int, memory: np.ndarray, vector: int) -> Lanes:
    total = double(0.0)
    for strip in range(read(strips.first, at), read(strips.first, at + 1)):
        total += get(strips.values, strip * WIDTH) * get(memory, vector, read(strips.offset, strip))
    return total


@part
def advance(strips: Strips, memory: np.ndarray, law: int, total: int, powers: int, terms: int) -> None:
    """``total = law @ exp(width * matrix)``. What each term passes on to the next is left from `powers` on."""
    for at in range(0, (len(strips.first) - 1) * WIDTH, WIDTH):
        put(memory, total, at, get(memory, law, at))
        put(memory, powers, at, get(memory, law, at) * get(memory, WIDTHS, at))
    for term in range(terms):
        share = 1 / (term + 2)
        for index in range(len(strips.first) - 1):
            at = index * WIDTH
            latest = _product(strips, index, memory, powers + term)
            put(memory, total, at, get(memory, total, at) + latest)
            put(memory, powers + term + 1, at, latest * get(memory, WIDTHS, at) * share)


@part
def pull_back(strips: Strips, slopes: np.ndarray, memory: np.ndarray, powers: int, terms: int) -> None:
    """``AHEAD = exp(width * matrix) @ PULL``, by Horner's rule. The gradient in the strips is added to `slopes`."""
    latest = PULL
    for top in range(terms, 0, -AT_ONCE):
        count = min(top, AT_ONCE)
        _copy(memory, latest, LATER)
        for term in range(count):
            share = 1 / (top - term)
            for index in range(len(strips.first) - 1):
                at = index * WIDTH
                moved = _product(strips, index, memory, LATER + term)
                put(memory, LATER + term + 1, at, get(memory, PULL, at) + moved * get(memory, WIDTHS, at) * share)
        for index in range(len(strips.first) - 1):
            for strip in range(read(strips.first, index), read(strips.first, index + 1)):
                total = get(slopes, strip * WIDTH)
                offset = read(strips.offset, strip)
                for term in range(count):
                    total += get(memory, powers + top - 1 - term, index * WIDTH) * get(memory, LATER + term, offset)
                put(slopes, strip * WIDTH, total)
        latest = LATER + count
    _copy(memory, latest, AHEAD)


@part
def _copy(memory: np.ndarray, source: int, target: int) -> None:
    for at in range(0, memory.shape[1], WIDTH):
        put(memory, target, at, get(memory, source, at))
