"""Quicker stable sorts."""

import numpy as np
from jaxtyping import Float, Int


def stable_order(keys: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """``np.argsort(keys, kind="stable")``. With each position packed under its key, NumPy's vector sort can do it."""
    shift = len(keys).bit_length()
    if not len(keys) or max(int(keys.max()), -int(keys.min())).bit_length() + shift > 62:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64) << shift
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << shift) - 1
    return packed


def order_in_time(times: Float[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """``np.argsort(times, kind="stable")``. Where no two tie, NumPy's vector sort gives the same."""
    order = np.argsort(times)
    return order if np.diff(times[order]).all() else np.argsort(times, kind="stable")
