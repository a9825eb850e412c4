"""What every method returns for one group."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from app.model.study import Group


@dataclass(frozen=True)
class GroupPosterior:
    group: Group
    marginals: Float[np.ndarray, "report node state"]
    log_likelihood: float
    ess: float = 1.0  # mean share of the particles; 1 for methods that have none
    ess_over_time: Float[np.ndarray, "time 2"] | None = None  # each grid time, and the share at it
