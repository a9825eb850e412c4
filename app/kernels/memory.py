"""Arrays that suit the vector units."""

import math

import numpy as np

CACHE_LINE = 64  # bytes


def aligned_zeros(*shape: int) -> np.ndarray:
    """Doubles that start on a cache line, or every load of a vector would take two."""
    room = np.zeros((size := math.prod(shape)) + CACHE_LINE // 8)
    first = -room.ctypes.data % CACHE_LINE // 8
    return room[first : first + size].reshape(shape)
