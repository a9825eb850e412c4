"""Comparing drawn paths with a law."""

import numpy as np
from scipy.stats import chisquare


def assert_law_is(paths, laws):
    """Chi-squared on the joint state at each time, each at level 1e-4. `paths` is [node, time, draw]."""
    for seen, law in zip(np.einsum("ntp,n->tp", np.asarray(paths, dtype=int), [9, 3, 1]), laws, strict=True):
        counts, expected = np.bincount(seen, minlength=27), law * len(seen)
        counts, expected = (np.append(x[expected >= 5], x[expected < 5].sum()) for x in (counts, expected))
        assert chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4
