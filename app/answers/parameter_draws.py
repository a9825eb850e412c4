"""The uncertainty of the parameters, as draws that any function of them can be evaluated on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float

from app.estimation.curvature import Information
from app.estimation.intervals import Interval
from app.estimation.mcmc.mixture import representative
from app.model.base import Model
from app.model.parameters import Parameters
from app.model.weights import get_point

INSIDE = 1e-6  # of an interval's width: a rate of exactly 0 could make the results impossible


@dataclass(frozen=True)
class ParameterDraws:
    """With no `draws`, the parameters are held at their estimates."""

    estimates: dict[str, float]
    draws: Mapping[str, Float[np.ndarray, " draw"]] = field(default_factory=dict)
    intervals: Mapping[str, Interval] = field(default_factory=dict)  # of a fit; a posterior's draws need none

    @classmethod
    def of_fit(
        cls, model: Model, information: Information, intervals: Mapping[str, Interval], count: int
    ) -> "ParameterDraws":
        """The normal approximation that gave the intervals, at Sobol points.

        It says nothing of a parameter whose interval is not regular. That one is put at either end of its interval.
        """
        estimate, found = get_point(model), information.principal()
        engine = torch.quasirandom.SobolEngine(2 * len(estimate), scramble=True, seed=0)
        uniform, sides = engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9).chunk(2, dim=1)
        shifts = (torch.special.ndtri(uniform).numpy() / np.sqrt(found.safe)) @ found.axes.T @ model.basis().T
        rough = np.array([intervals[name].state != "regular" for name in model.names])
        points = estimate + np.linalg.solve(model.basis(), (shifts * ~rough).T).T
        draws = dict(zip(model.names, points.T, strict=True))  # the weights of a module of your own are as they are
        for named in model.declared_parameters:
            draws |= _natural(named, points[:, [model.names.index(name) for name in named.names]])
        for index in np.flatnonzero(rough):
            each = intervals[model.names[index]]
            margin = INSIDE * np.nan_to_num(each.upper - each.lower, posinf=0.0)
            draws[model.names[index]] = np.where(sides[:, index] < 0.5, each.lower + margin, each.upper - margin)
        return cls(model.values(), draws, intervals)

    @property
    def is_posterior(self) -> bool:
        return bool(self.draws) and not self.intervals

    @property
    def rough(self) -> list[str]:
        return [name for name, each in self.intervals.items() if each.state != "regular"]

    @property
    def unbounded(self) -> list[str]:
        return [name for name, values in self.draws.items() if not np.isfinite(values).all()]

    def for_paths(self) -> "ParameterDraws":
        """Histories and forecasts follow the marginals, which hold a fit's parameters at their estimates."""
        return self if self.is_posterior else ParameterDraws(self.estimates)

    def columns(self) -> dict[str, np.ndarray]:
        """Every parameter: its estimate, the two ends of its interval, and then its draws."""
        count = len(next(iter(self.draws.values()), ()))
        ends = {name: (each.lower, each.upper) for name, each in self.intervals.items()}
        return {
            name: np.r_[value, ends.get(name, (value, value)), self.draws.get(name, np.full(count, value))]
            for name, value in self.estimates.items()
        }

    def some(self, count: int) -> list[dict[str, float]]:
        """At most so many draws, in order along their main axis, so that chains of paths can follow them."""
        if not self.draws:
            return [self.estimates]
        table = np.stack(list(self.draws.values()), axis=1)
        chosen = representative(table, count)
        order = chosen[((np.arange(count) + 0.5) * len(chosen) / count).astype(int)] if count < len(chosen) else chosen
        return [self.estimates | dict(zip(self.draws, row, strict=True)) for row in table[order].tolist()]


@torch.no_grad()
def _natural(named: Parameters, points: Float[np.ndarray, "draw weight"]) -> dict[str, np.ndarray]:
    return dict(zip(named.names, named.at(torch.as_tensor(points).to(named.raw)).cpu().numpy().T, strict=True))
