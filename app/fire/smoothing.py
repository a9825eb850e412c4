"""The hidden states of weeks, as a mean over independent runs of SMC.

On thousands of cells the particles of one run soon share one ancestor, so that run is a draw and not a probability.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfc

from app.fire.grid import BURNED
from app.inference.posterior import GroupPosterior

COLLAPSED = 2.0  # independent paths in a run
MOVE = 0.3


@dataclass(frozen=True)
class Smoothed:
    posteriors: list[GroupPosterior]  # the first run's, with the mean marginals of all
    paths: float  # the independent draws of the burned cells that one run is worth
    unsettled: float  # the cells that another seed would move by MOVE, as an expected share of the burned area
    warnings: list[str]


def smooth(first: list[GroupPosterior], again: Callable[[], list[GroupPosterior]], runs: int) -> Smoothed:
    count = max(runs, 2)  # it takes a second run to tell whether one is a mere draw
    total = np.stack([each.marginals for each in first]).astype(float)
    squares = np.square(total[..., BURNED])
    for _ in range(count - 1):
        marginals = np.stack([each.marginals for each in again()])
        total += marginals
        squares += np.square(marginals[..., BURNED], dtype=float)
    mean = total / count
    burned = mean[..., BURNED]
    between = np.maximum((squares - count * burned**2) / (count - 1), 1e-12)
    # A mean of n draws varies by p (1 - p) / n. The second term undoes the bias of p (1 - p) at an estimated p.
    paths = float((burned * (1 - burned) + between / count).sum() / between.sum())
    unsettled = float(erfc(MOVE / np.sqrt(4 * between / runs)).sum() / max(burned.sum(), 1))
    warnings = []
    if first[0].particles and paths < COLLAPSED and between.max() > 1e-6:
        warnings.append(
            f"The particles' paths have collapsed: a run of {first[0].particles} is worth {paths:.1f} independent "
            f"histories. `active` and `burned` are means over {runs} runs (fire.runs), so another seed should move "
            f"about {unsettled:.1%} of the burned area by {MOVE}. But they follow the proposal more than the exact "
            "posterior, and log_likelihood is too low. For hot spots, --config fires samples without particles."
        )
    posteriors = [replace(each, marginals=own.astype(np.float32)) for each, own in zip(first, mean, strict=True)]
    return Smoothed(posteriors if runs > 1 else first, paths, unsettled, warnings)
