"""The uncertainty of the parameters, as draws that any function of them can be evaluated on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float

from app.estimation.curvature import FLAT, PrincipalAxes
from app.estimation.intervals import Interval
from app.estimation.mcmc.mixture import representative
from app.estimation.profile import ProfileTrace
from app.model.base import Model
from app.model.study import Group, visit_gap
from app.model.weights import get_point, moved

Columns = Mapping[str, Float[np.ndarray, " draw"]]
MOST_DRAWS = 128  # that one set of histories takes; Sobol points are most even at a power of 2


@dataclass(frozen=True)
class ParameterDraws:
    """With no `draws`, the parameters are held at their estimates. A posterior's draws have no `ends`."""

    estimates: dict[str, float]
    draws: Columns = field(default_factory=dict)
    ends: Columns = field(default_factory=dict)  # of each parameter's interval
    further: Columns = field(default_factory=dict)  # the draws again, with those at a profile's open end moved on
    tame: Columns = field(default_factory=dict)  # a fit's first draws, for histories: see `_tame`

    @classmethod
    def of_fit(
        cls, model: Model, groups: list[Group], found: PrincipalAxes, intervals: Mapping[str, Interval], count: int
    ) -> Self:
        """At Sobol points: the normal approximation, bent to follow the profiles where there are any."""
        estimate = get_point(model)
        further: Columns = {}
        uniform = torch.quasirandom.SobolEngine(len(estimate), scramble=True, seed=0).draw(count, dtype=torch.float64)
        normal = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9)).numpy()
        regular = all(each.state == "regular" for each in intervals.values())
        if traces := [each.trace for each in intervals.values() if each.trace]:
            points, onward = _along_profiles(estimate, found, traces, normal)
            further = _values(model, points + onward)
        else:  # a small curvature that no profile has checked could put draws anywhere
            points = estimate + normal / np.sqrt(found.safe.clip(min=0 if regular else FLAT)) @ found.axes.T
        few = points[:MOST_DRAWS]
        if model.contact_rates and not regular:
            few = _tame(model, groups, few)
        ends = {name: np.array([each.lower, each.upper]) for name, each in intervals.items()}
        return cls(model.values(), _values(model, points), ends, further, _values(model, few))

    def stored(self, most: int = 2**11) -> dict[str, Any]:
        """For a checkpoint."""
        parts = "draws", "ends", "further", "tame"
        return {part: {name: torch.tensor(each[:most]) for name, each in vars(self)[part].items()} for part in parts}

    @classmethod
    def restored(cls, estimates: dict[str, float], stored: dict[str, Any], held: Collection[str]) -> Self:
        """Without the draws of the parameters that are now `held`."""
        parts = {
            part: {name: each.cpu().numpy() for name, each in own.items() if name not in held}
            for part, own in stored.items()
        }
        return cls(estimates, **parts)

    @property
    def is_posterior(self) -> bool:
        """Whether the draws come from priors, and not from a plain fit."""
        return bool(self.draws) and not self.ends

    def columns(self) -> Columns:
        """Every parameter: its estimate, the two ends of its interval, its draws, and then the `further` ones."""
        count = sum(len(next(iter(each.values()), ())) for each in (self.draws, self.further))
        columns = {name: np.full(3 + count, value) for name, value in self.estimates.items()}
        for name, draws in self.draws.items():
            columns[name][1:] = np.r_[self.ends.get(name, columns[name][:2]), draws, self.further.get(name, [])]
        return columns

    def some(self, count: int) -> list[dict[str, float]]:
        """At most so many draws, in order along their main axis, so that chains of paths can follow them."""
        if not self.draws:
            return [self.estimates]
        draws = {name: each[:count] for name, each in self.tame.items()} or self.draws
        table = np.stack(list(draws.values()), axis=1)
        chosen = representative(table, count, 1, MOST_DRAWS)
        return [self.estimates | dict(zip(draws, row, strict=True)) for row in table[chosen].tolist()]


def _along_profiles(
    estimate: np.ndarray,
    found: PrincipalAxes,
    traces: Sequence[ProfileTrace],
    normal: Float[np.ndarray, "draw axis"],
    linked_from: float = 1.5,
) -> tuple[Float[np.ndarray, "draw weight"], Float[np.ndarray, "draw weight"]]:
    """Draws, and for those that stand at an open end the direction in which it goes on.

    A profiled parameter's normal score says how far along its profile a draw lies, and the other weights scatter
    about that point. For a quadratic log-likelihood this is the normal approximation.

    Two profiles are linked if one moves the other's parameter by `linked_from`. They may then describe one ridge, and
    their sum would leave it, so a draw follows only the one on which it lies further out.
    """
    root = found.axes / np.sqrt(found.safe)
    rows = np.array([each.row for each in traces])
    directions = rows @ root / np.linalg.norm(rows @ root, axis=1, keepdims=True)
    scores = normal @ directions.T  # draw, profile
    linked = np.array([np.ptp(each.points @ rows.T, axis=0) for each in traces]) > linked_from
    scores *= np.abs(scores) >= (np.abs(scores)[:, None] * (linked | linked.T)).max(2)
    # Along a flat axis the curvature says nothing, and only the profiles move the weights.
    points = estimate + (normal - scores @ directions) @ (root * (found.safe > FLAT)).T
    onward = np.zeros_like(points)
    for trace, score in zip(traces, scores.T, strict=True):
        points += np.transpose([np.interp(score, trace.roots, each) for each in trace.points.T]) - estimate
        onward += np.transpose([score < trace.roots[0], score > trace.roots[-1]]) @ trace.onward
    return points, onward


@torch.no_grad()
def _tame(
    model: Model, groups: list[Group], points: Float[np.ndarray, "draw weight"], jumps: float = 25, factor: float = 10
) -> Float[np.ndarray, "draw weight"]:
    """Drawn towards the estimate, until each term is under so many `jumps` between visits, or `factor` times its own.

    An open profile can lead to rates that no sampler could follow.
    """
    assert model.contact_rates is not None
    rates = model.contact_rates
    batch = model.batch(groups, dtype=torch.float64)
    estimate = get_point(model)

    def peaks() -> torch.Tensor:
        felt = rates.curves(batch)[0].amax(1) if rates.responds else None
        terms = rates.declaration.terms
        most = [felt[rates.channels.index(term.channel)].item() if term.response else 1.0 for term in terms]  # type: ignore
        return rates.by_term(batch).amax((0, 1)) * batch.elapsed.new_tensor(most)

    limits = (factor * peaks()).clamp(min=jumps / visit_gap(groups))
    shifts = points - estimate
    for shift in shifts:
        while True:
            with moved(model, shift):
                if (peaks() <= limits).all():
                    break
            shift *= 0.8
    return estimate + shifts


@torch.no_grad()
def _values(model: Model, points: Float[np.ndarray, "draw weight"]) -> Columns:
    values = dict(zip(model.names, points.T, strict=True))  # the weights of a module of your own are as they are
    for named in model.declared_parameters:
        own = torch.as_tensor(points[:, [model.names.index(name) for name in named.names]])
        values |= zip(named.names, named.at(own.to(named.raw)).cpu().numpy().T, strict=True)
    return values
