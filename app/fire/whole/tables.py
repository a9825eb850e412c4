"""What the kernels read of a model, given its hidden effects."""

from typing import NamedTuple

import numpy as np


class Spread(NamedTuple):
    offsets: np.ndarray  # direction: from a cell to its neighbour. Reversed, they point back.
    clock: np.ndarray  # slot direction 2: the integrated rate is clock[0] + clock[1] * time
    fuel: np.ndarray  # cell
    creep: float
    spark: float
    flaming: float  # mean stay
    smouldering: float
    end: float


class Sight(NamedTuple):
    """Cell i may have caused the hot spots of the links ``first[i]:first[i + 1]``."""

    first: np.ndarray
    spot: np.ndarray  # link
    time: np.ndarray  # link
    glow: np.ndarray  # link 2: what the cell adds to the spot's intensity, flaming and smouldering
    expected: np.ndarray  # tick 2: hot spots from a cell that has been flaming, or smouldering, since time 0
    clutter: float
    spots: int
    ticks: int  # in a day
