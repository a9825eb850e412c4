"""What all compiled kernels share: compilation, threads, vector lanes and the formula of the rates.

numba is slow to import, and `exact` seldom needs it. So the engine imports a kernel in the function that calls it.
"""

from typing import NamedTuple

import numpy as np

WIDTH = 16  # lanes

KNOT_SHIFT = 45
"""A response is linear between knots: the doubles whose last so many bits are 0. The other bits number them.

They lie under 1% apart, and every whole number up to 256 is one. A fourth power is off by under 0.01% between them.
"""

Targets = tuple[tuple[int, ...], ...]
"""Where each exit of each state leads. As a tuple its shape is known at compile time, so loops unroll."""


class Responses(NamedTuple):
    """What a node feels in place of each channel's pressure. Kernels that are given None compile without it."""

    curves: np.ndarray  # channel knot: at a pressure of 0, and then at each knot
    dilutions: np.ndarray  # row epoch channel: the factor on the pressure; 0 in a linear channel
    first: int  # the number of the first knot
