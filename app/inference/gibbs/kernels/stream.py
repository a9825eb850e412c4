"""Random numbers inside a kernel."""

import numpy as np

from app.kernels.jit import inlined


@inlined
def uniform(stream: np.ndarray) -> float:
    """In (0, 1), by xoshiro256+ (Blackman and Vigna, 2021)."""
    first, second, third, fourth = stream[0], stream[1], stream[2] ^ stream[0], stream[3] ^ stream[1]
    bits = first + stream[3]
    stream[0], stream[1], stream[2] = first ^ fourth, second ^ third, third ^ (second << np.uint64(17))
    stream[3] = (fourth << np.uint64(45)) | (fourth >> np.uint64(19))
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52
