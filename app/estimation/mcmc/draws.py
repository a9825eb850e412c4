"""Draws from the posterior of the parameters, and how far they can be trusted."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

ENDS = (0.025, 0.975)
FEWEST_DRAWS = 8  # of each chain, for any diagnostic
# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
FEWEST_EFFECTIVE, MOST_R_HAT = 400, 1.01


def diagnose(values: Float[np.ndarray, "chain draw parameter"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each parameter ArviZ's R-hat, and its effective sizes in the bulk and in the tails."""
    from arviz_stats.base import array_stats  # it imports scipy.stats, which is slow

    chains = np.moveaxis(values, 2, 0)
    if values.shape[1] < FEWEST_DRAWS:
        return np.full(len(chains), np.inf), np.zeros(len(chains)), np.zeros(len(chains))
    with np.errstate(all="ignore"):
        r_hat, bulk = array_stats.rhat(chains), array_stats.ess(chains, method="bulk")
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
    moved = np.ptp(chains, axis=2).all(1)  # ArviZ counts every draw of a constant as effective
    return np.where(moved & (r_hat == r_hat), r_hat, np.inf), np.nan_to_num(bulk) * moved, np.nan_to_num(tail) * moved


@dataclass(frozen=True)
class Draws:
    """The posterior of a model's parameters, as `sample_posterior` returns it.

    Attributes:
        names: The parameters that were learned.
        values: ``[chain, draw, parameter]``, after the warm-up.
        notes: The wide priors that were supplied.
        warnings: Reasons to doubt the draws. Read them first.
    """

    names: list[str]
    values: Float[np.ndarray, "chain draw parameter"]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def table(self) -> pd.DataFrame:
        """The columns chain and draw, then each parameter."""
        chain, draw = np.indices(self.values.shape[:2]).reshape(2, -1)
        return pd.DataFrame({"chain": chain, "draw": draw} | self.pooled)

    @property
    def pooled(self) -> dict[str, Float[np.ndarray, " draw"]]:
        """Each parameter's draws, one chain after another."""
        return {name: self.values[..., at].ravel() for at, name in enumerate(self.names)}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By name: the median as estimate, the central 95% as lower and upper, r_hat, ess_bulk and ess_tail."""
        figures = [*np.quantile(self.values, (0.5, *ENDS), axis=(0, 1)), *diagnose(self.values)]
        columns = ["estimate", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
        return pd.DataFrame(np.transpose(figures), pd.Index(self.names, name="name"), columns)
