"""Independent normal priors: in the log of what is positive, the logit of a probability, or the value itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import logit

from app.common.errors import InputError
from app.estimation.profile import QUANTILE
from app.model.arithmetic import names_in
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.parameters import Parameters
from app.model.weights import Point, get_point, gradient


def has_priors(model: Model) -> bool:
    """Whether a fit samples the posterior."""
    return bool(model.contact_rates and model.contact_rates.declaration.priors)


@dataclass(frozen=True)
class Priors:
    """Of the learned parameters. Where several share a distribution, the prior is cut off at a sum of 1."""

    names: list[str]
    intervals: Float[np.ndarray, "2 parameter"]
    given: Bool[np.ndarray, " parameter"]  # by the user; the others are wide
    is_signed: Bool[np.ndarray, " parameter"]
    is_probability: Bool[np.ndarray, " parameter"]

    @classmethod
    def of(
        cls,
        model: Model,
        intervals: np.ndarray | None = None,
        factor: float = 1000.0,
        least: float = 0.01,
        effect: float = 5.0,
        location: float = 20.0,
    ) -> Self:
        """The model must be at its start and preconditioned, unless the `intervals` are known from then.

        A wide interval reaches a `factor` to either side of the start, or from the `least` probability. For an
        `effect` or a `location` it reaches so many steps, each of which changes a log rate or a numeric result by
        about one standard deviation.
        """
        if not isinstance(model, DeclaredModel):
            raise InputError("model.priors need a model that is declared throughout, with no module of your own.")
        named = model.named
        declaration = model.declaration
        signed = named.is_signed.cpu().numpy()
        probability = (named.uses > 0).any(0).cpu().numpy()
        locations = {name for use in declaration.uses() if use.what == "location" for name in names_in(use.value)}
        starts = named.values()
        units = np.abs(np.diag(model.basis()))
        wide = {}
        for at, name in enumerate(named.names):
            start = starts[name]
            if name in declaration.weights:
                wide[name] = -QUANTILE, QUANTILE
            elif signed[at]:
                reach = units[at] * (location if name in locations else effect)
                wide[name] = start - reach, start + reach
            elif probability[at]:
                wide[name] = least, 1 - least
            else:
                wide[name] = start / factor, start * factor
        if intervals is None:
            intervals = np.array([declaration.priors.get(name, wide[name]) for name in named.names]).T
        return cls(
            named.names,
            intervals,
            np.isin(named.names, [*declaration.priors, *declaration.hidden]),
            signed,
            probability,
        )

    def scaled(self, values: Float[np.ndarray, "*draw parameter"]) -> Float[np.ndarray, "*draw parameter"]:
        """On the scale on which the priors are normal."""
        with np.errstate(all="ignore"):
            return np.where(self.is_signed, values, np.where(self.is_probability, logit(values), np.log(values)))

    @property
    def normal(self) -> tuple[Float[np.ndarray, " parameter"], Float[np.ndarray, " parameter"]]:
        """The means and the standard deviations on that scale."""
        lower, upper = self.scaled(self.intervals)
        return (lower + upper) / 2, (upper - lower) / (2 * QUANTILE)

    def notes(self) -> list[str]:
        """Which wide priors were supplied."""
        rows = zip(self.names, *self.intervals, self.given, strict=True)
        wide = [f"{name} {lower:.3g} to {upper:.3g}" for name, lower, upper, given in rows if not given]
        return [f"model.priors leaves these out, so they get wide 95% intervals: {'; '.join(wide)}."] * bool(wide)


class PriorDensity:
    """The priors' log density in a model's weights, up to a constant, and its gradient."""

    def __init__(self, priors: Priors, named: Parameters) -> None:
        self.named = named
        self.means, self.deviations = priors.normal
        self.basis = named.basis.cpu().numpy()
        uses = named.uses.cpu().numpy()
        # A probability that has a whole distribution to itself is the logistic of its weight.
        limited = (uses.sum(1) > 1) | (named.room.cpu().numpy() < 1)
        self.plain = not uses[limited].any()

    def __call__(self) -> tuple[float, Point]:
        if self.plain:
            scores = (self.basis @ get_point(self.named) - self.means) / self.deviations
            return -float(scores @ scores) / 2, -(scores / self.deviations) @ self.basis
        with torch.enable_grad():
            value = self._of_shared_distributions()
            return value.item(), gradient(value, self.named)

    def _of_shared_distributions(self) -> torch.Tensor:
        """With the Jacobian from the weights to the logits."""
        named = self.named
        free = named.basis @ named.raw
        bounded = (named.uses > 0).any(0)
        uses = named.uses[:, bounded]
        chances = named()[bounded]
        odds = free[bounded].exp()
        totals = 1 + uses @ odds
        tightest = torch.where(uses > 0, (named.room / totals)[:, None], torch.inf).argmin(0)
        in_logs = torch.eye(len(odds)).to(odds) - (uses * odds / totals[:, None])[tightest]
        scaled = free.masked_scatter(bounded, chances.logit())
        scores = (scaled - free.new_tensor(self.means)) / free.new_tensor(self.deviations)
        return in_logs.slogdet()[1] - (-chances).log1p().sum() - scores @ scores / 2
