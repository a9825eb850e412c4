"""Uniform random numbers, a lane at a time: the generator xoshiro128+ (Blackman and Vigna, 2021)."""

import numpy as np
from torch import Generator

from app.inference.kernel_inputs import new_seeds
from app.kernels.arrays import aligned
from app.kernels.jit import allocating, inlined, kernel
from app.kernels.lanes import WIDTH, Lanes, get, put, single


@allocating
def new_stream(seed: np.uint64) -> np.ndarray:
    """The generator's state, filled by SplitMix64 as its authors advise."""
    words = aligned((4, WIDTH), np.uint32)
    for index in range(4 * WIDTH):
        seed += np.uint64(0x9E3779B97F4A7C15)
        mixed = (seed ^ (seed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        words[index // WIDTH, index % WIDTH] = mixed >> np.uint64(32)
    return words


@inlined
def uniform(stream: np.ndarray) -> Lanes:
    """In [0, 1), with 24 bits, as torch draws them."""
    first, second = get(stream, 0), get(stream, 1)
    third, fourth = get(stream, 2) ^ first, get(stream, 3) ^ second
    bits = first + get(stream, 3)
    put(stream, 0, first ^ fourth)
    put(stream, 1, second ^ third)
    put(stream, 2, third ^ (second << 9))
    put(stream, 3, (fourth << 11) | (fourth >> 21))
    return single(bits >> 8) * 2.0**-24


def uniform_blocks(shape: tuple[int, ...], generator: Generator) -> np.ndarray:
    """The last axis holds the lanes."""
    draws = np.empty(shape, np.float32)
    _fill(new_seeds(1, generator)[0], draws.reshape(-1, WIDTH))
    return draws


@kernel
def _fill(seed: np.uint64, into: np.ndarray) -> None:
    stream = new_stream(seed)
    for row in range(len(into)):
        put(into, row, uniform(stream))
