"""The formula of contact rates, for every kernel. `app.model.contact_rates` holds it in torch."""

import numpy as np

from app.kernels import KNOT_SHIFT, Responses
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


@inlined
def place(responses: Responses, pressure: float) -> tuple[int, float]:
    """The knot below a diluted pressure, and its share of the way to the next. Under the first lies only rounding."""
    bits = np.float64(pressure).view(np.int64)
    knot = min(int(bits >> KNOT_SHIFT) - responses.first + 1, responses.curves.shape[1] - 2)
    return (knot, (bits & (2**KNOT_SHIFT - 1)) * 2.0**-KNOT_SHIFT) if knot > 0 else (0, 0.0)


@inlined
def felt(responses: Responses | None, row: int, epoch: int, channel: int, pressure: float) -> float:
    if responses is None:
        return pressure
    dilution = read(responses.dilutions, row, epoch, channel)
    if dilution == 0:
        return pressure
    knot, share = place(responses, pressure * dilution)
    below = read(responses.curves, channel, knot)
    return below + share * (read(responses.curves, channel, knot + 1) - below)


@inlined
def score_response(
    responses: Responses, gradients: Responses, row: int, epoch: int, channel: int, pressure: float, slope: float
) -> float:
    """Add what follows from a `slope` in what is felt to `gradients`, and return the slope in the pressure."""
    dilution = read(responses.dilutions, row, epoch, channel)
    if dilution == 0:
        return slope
    knot, share = place(responses, pressure * dilution)
    gradients.curves[channel, knot] += slope * (1 - share)
    gradients.curves[channel, knot + 1] += slope * share
    if knot == 0:
        return 0.0
    number = responses.first + knot - 1
    gap = np.int64((number + 1) << KNOT_SHIFT).view(np.float64) - np.int64(number << KNOT_SHIFT).view(np.float64)
    slope *= (responses.curves[channel, knot + 1] - responses.curves[channel, knot]) / gap
    gradients.dilutions[row, epoch, channel] += slope * pressure
    return slope * dilution
