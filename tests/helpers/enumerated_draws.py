"""Exact draws of paths on the time grid."""

import numpy as np


def exact_draws(oracle, count, rng):
    """Joint-state indices [time, draw] from the stepped posterior."""
    path = [rng.choice(len(oracle.joint), count, p=oracle.posterior[0])]
    for kernel, potential, ahead in zip(oracle.kernels, oracle.potentials[1:], oracle.look_ahead[1:], strict=True):
        below = (kernel * potential * ahead)[path[-1]].cumsum(1)
        path.append((below < rng.random((count, 1)) * below[:, -1:]).sum(1))
    return np.array(path)
