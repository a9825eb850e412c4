"""The formula of contact rates, for every kernel. `app.model.contact_rates` holds it in torch."""

import numpy as np

from app.kernels.jit import inlined
from app.kernels.lanes import Lanes, read


@inlined
def contact_rate(
    zero: Lanes, table: np.ndarray, row: int, epoch: int, state: int, exit: int, pressure: np.ndarray, at: int
) -> Lanes:
    """``table[row, epoch, state, exit] . (1, pressure[:, at])``: a base rate, and a slope for each channel.

    The result has the type of `zero`: lanes, or a plain number.
    """
    rate = zero + read(table, row, epoch, state, exit, 0)
    for channel in range(len(pressure)):
        rate += (zero + read(table, row, epoch, state, exit, channel + 1)) * read(pressure, channel, at)
    return rate
