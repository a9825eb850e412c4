"""Draws from the posterior of the parameters: where the chains stand, what they have drawn, and how far to trust it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from app.estimation.mcmc.priors import Priors
from app.estimation.newton import StoredState
from app.model.weights import Matrix

ENDS = (0.025, 0.975)  # of a 95% interval
# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
FEWEST_EFFECTIVE = 400
MOST_R_HAT = 1.01


EMPTY = np.zeros((0, 0, 0))


@dataclass
class DrawState(StoredState):
    """All that sampling needs to go on. While `warming`, the draws are those of the latest window."""

    names: list[str]
    intervals: Float[np.ndarray, "2 parameter"]  # of the priors
    search: dict[str, Any] = field(default_factory=dict)  # for the peak of an exact posterior
    points: Float[np.ndarray, "chain weight"] | None = None  # None until the chains have started
    paths: list[torch.Tensor] = field(default_factory=list)
    # How the moves are tuned.
    centre: Float[np.ndarray, " weight"] | None = None
    root: Matrix | None = None
    angle: float = math.pi / 2
    local: bool = True  # whether Langevin steps are taken
    sweeps: int = 1  # between two of them
    # The draws.
    weights: Float[np.ndarray, "chain draw weight"] = field(default_factory=EMPTY.copy)
    values: Float[np.ndarray, "chain draw parameter"] = field(default_factory=EMPTY.copy)
    spacing: int = 1  # steps from one draw to the next
    steps: int = 0  # of each chain, since the draws began
    due: int = 0  # the step after which the draws are next judged
    accepted: float = 0.0  # of the independent proposals in those steps, as a sum over the chains
    warming: bool = True
    windows: int = 0  # that have ended
    work: float = 0.0
    all_steps: int = 0
    wanted: int = 0  # effective draws
    ended: str = ""  # "enough", or "budget" if the work ran out first
    kind: str = "DrawState"  # tells it from other states in a checkpoint

    def record(
        self, weights: Float[np.ndarray, "step chain weight"], values: np.ndarray, most_kept: int = 4000
    ) -> None:
        """Count these steps, and keep every `spacing`th. Beyond `most_kept` of a chain, every other draw is dropped."""
        kept = (self.steps + np.arange(len(weights))) % self.spacing == 0
        self.weights, self.values = (
            np.concatenate([old, new[kept].swapaxes(0, 1)], axis=1) if self.steps else new[kept].swapaxes(0, 1)
            for old, new in ((self.weights, weights), (self.values, values))
        )
        self.steps = self.steps + len(weights)
        self.all_steps = self.all_steps + len(weights)
        while self.values.shape[1] > most_kept:
            self.weights = self.weights[:, ::2]
            self.values = self.values[:, ::2]
            self.spacing = 2 * self.spacing


def holds_draws(stored: dict[str, Any]) -> bool:
    """Whether a checkpoint's `search` is a `DrawState`."""
    return stored.get("kind") == DrawState.kind


def diagnose(values: Float[np.ndarray, "chain draw parameter"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each parameter ArviZ's R-hat, and its effective sizes in the bulk and in the tails."""
    from arviz_stats.base import array_stats  # it imports scipy.stats, which is slow

    chains = np.moveaxis(values, 2, 0)
    if values.shape[1] < 8:  # too few for any diagnostic
        return np.full(len(chains), np.inf), np.zeros(len(chains)), np.zeros(len(chains))
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(chains)
        bulk = array_stats.ess(chains, method="bulk")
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


def draws_of(state: DrawState, priors: Priors) -> Draws:
    """What the chains have drawn, with its notes and warnings."""
    draws = Draws(priors.names, state.values, priors.notes())
    draws.warnings.extend([*_about_chains(state, draws), *_about_peaks(state), *_about_priors(priors, draws)])
    return draws


def _about_chains(state: DrawState, draws: Draws, disagreeing: float = 1.1) -> list[str]:
    effective = draws.summary[["ess_bulk", "ess_tail"]].min(axis=1)
    r_hat = draws.summary["r_hat"]
    faults = []
    if state.warming or not state.steps:
        faults.append("the chains are still in their warm-up")
    if r_hat.max() > MOST_R_HAT:
        faults.append(f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be under {MOST_R_HAT}")
    if effective.min() < FEWEST_EFFECTIVE:
        faults.append(
            f"{effective.idxmin()} has {int(effective.min())} effective draws, and should have {FEWEST_EFFECTIVE}"
        )
    remedy = {
        "": "The run ended at training.rounds. Raise it or leave it out; resume=true goes on from here.",
        "enough": "Raise training.draws; resume=true goes on from here.",
        "budget": "The work that is allowed ran out: the chains mix slowly, or the study is very large. Raising "
        "training.draws above 1,000 allows more in proportion, and resume=true goes on from here.",
    }[state.ended]
    if state.ended == "budget" and r_hat.max() > disagreeing:
        remedy += " If the chains stay apart, the posterior may have several peaks, which narrower priors can rule out."
    return [f"Do not quote the posterior yet: {'; '.join(faults)}. {remedy}"] * bool(faults)


def _about_peaks(state: DrawState, same: float = 0.02, rival: float = 4.0) -> list[str]:
    """A peak is a rival if it lies between so many nats below the highest."""
    drops = [state.search["gained"] - height for height in state.search.get("heights", [])]
    if not (near := [drop for drop in drops if same < drop < rival]):
        return []
    return [
        f"The posterior has another peak only {min(near):.2g} nats below the one at which the chains started, and the "
        "draws may miss it. Give priors that rule one of them out."
    ]


def _about_priors(priors: Priors, draws: Draws, decisive: float = 0.5) -> list[str]:
    """A prior is `decisive` if the posterior keeps that share of its standard deviation."""
    warnings = []
    shares = priors.scaled(draws.values).std((0, 1)) / priors.normal[1]
    rows = zip(priors.names, draws.summary["estimate"], *priors.intervals, priors.given, shares, strict=True)
    for name, median, lower, upper, given, share in rows:
        if not lower <= median <= upper:
            kind = "prior" if given else "wide default prior"
            warnings.append(
                f"The median of {name}, {median:.3g}, lies outside the 95% interval of its {kind}, {lower:.3g} to "
                f"{upper:.3g}. Check the unit, and {'whether you believe that prior' if given else 'give it a prior'}."
            )
        elif not given and np.nan_to_num(share, nan=1.0) > decisive:
            warnings.append(
                f"The data say little about {name}, so its interval depends on the wide default prior. "
                "Give it a prior of your own in model.priors."
            )
    return warnings
