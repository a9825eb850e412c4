"""Declared tests whose results are numbers."""

import math

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.model.declaration import COUNTS, LOGNORMAL, NORMAL, POISSON, Law, Test
from app.model.emissions import Emission
from app.model.parameters import Parameters, ValueArray


class NumericTest(Emission):
    """A result's cells are its value, its side and its covariates.

    Side 0 is a measurement. Side -1 says that the truth is at most the value, and side 1 at least.
    """

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__()
        self.test = test
        self.named = parameters
        self.width = test.width
        laws = [law or Law("", 1.0) for law in test.laws]  # of no family, where a state gives no result
        self.families = [law.family for law in laws]
        self.centres = ValueArray.of_values([law.centre for law in laws], parameters)
        self.spreads = ValueArray.of_values([law.spread for law in laws], parameters)
        self.effects = ValueArray.of_effects([law.covariates for law in laws], test.covariates, parameters)

    @property
    def coding(self) -> tuple[str, ...]:
        return self.test.coding

    def log_cells(self, cells: Float[Tensor, "*site cell"], dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        given = ~cells[..., 0].isnan()
        found = cells[given].double()
        value, side = found.T[:2]
        centres, spreads = self._laws(found)
        by_state = [
            _log_prob(family, value, side, centres[:, state], spreads[state]) if family else value - torch.inf
            for state, family in enumerate(self.families)
        ]
        log_probs = cells.new_zeros(*given.shape, len(by_state), dtype=dtype)
        return log_probs.masked_scatter(given[..., None], torch.stack(by_state, -1).to(dtype))

    def redraw(
        self, states: Int[Tensor, "*site"], design: Float[Tensor, "*site cell"], generator: Generator
    ) -> Float[Tensor, "*site cell"]:
        seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
        return self.simulate(states.cpu().numpy(), design, np.random.default_rng(seed))

    @torch.no_grad()
    def simulate(
        self, states: Int[np.ndarray, "*site"], design: Float[Tensor, "*site cell"], rng: np.random.Generator
    ) -> Float[Tensor, "*site cell"]:
        """A result stays censored where the design's is, if the drawn value lies on that side too."""
        cells = design.cpu().numpy().copy()
        given = ~np.isnan(cells[..., 0])
        found = cells[given]
        states = states[given]
        centres, spreads = (part.cpu().numpy() for part in self._laws(design.new_tensor(found).double()))
        drawn = np.full(len(found), np.nan)
        for state, family in enumerate(self.families):
            if family and (own := states == state).any():
                drawn[own] = _draw(family, centres[own, state], spreads[state], rng)
        value, side = found.T[:2]  # views
        measured = (side == 0) | (side * (drawn - value) < 0)
        value[measured] = drawn[measured]
        side[measured] = 0
        found[np.isnan(drawn)] = np.nan
        cells[given] = found
        return design.new_tensor(cells)

    def _laws(
        self, cells: Float[Tensor, "result cell"]
    ) -> tuple[Float[Tensor, "result state"], Float[Tensor, " state"]]:
        """The centres with their covariates' effects, as logarithms for counts, and the spreads."""
        values, least = self.named(), torch.finfo(torch.float32).tiny  # arithmetic can leave its range
        centres = self.centres.signed(values)
        if self.test.is_count:
            centres = centres.clamp(min=least).log()
        return centres + cells[:, 2:] @ self.effects.signed(values).T, self.spreads(values).clamp(min=least)


def _log_prob(
    family: str,
    value: Float[Tensor, " result"],
    side: Float[Tensor, " result"],
    centre: Tensor,
    spread: Tensor,
    tail_terms: int = 64,
    small_tail: float = 1e-9,
) -> Float[Tensor, " result"]:
    """A density or a mass where the result was measured, and the probability of its side where it is censored.

    An upper tail under `small_tail` cannot be found as 1 minus the lower one, and is summed over `tail_terms`.
    """
    if family not in COUNTS:
        log_slope = value.log() if family == LOGNORMAL else 0.0
        score = ((log_slope if family == LOGNORMAL else value) - centre) / spread
        density = -score.square() / 2 - (spread * math.sqrt(math.tau)).log() - log_slope
        return torch.where(side == 0, density, torch.special.log_ndtr(-side * score))
    log_probs = _log_mass(family, value, centre, spread)
    censored = side != 0
    if not censored.any():
        return log_probs
    limit = value[censored, None]
    above = side[censored] > 0
    centre = centre[censored, None]
    counts = torch.arange(int(limit.max()) + 1).to(value)
    # Up to the limit, or short of it for the complement. A count of at least 0 was refused on reading.
    inside = counts <= limit - above[:, None].double()
    lower = _log_mass(family, counts, centre, spread).masked_fill(~inside, -torch.inf).logsumexp(-1)
    upper = -lower.expm1()
    beyond = limit + torch.arange(tail_terms).to(value)
    far = _log_mass(family, beyond, centre, spread).logsumexp(-1)
    upper = torch.where(upper > small_tail, upper.clamp(min=small_tail).log(), far)
    return log_probs.masked_scatter(censored, torch.where(above, upper, lower))


def _log_mass(family: str, count: Tensor, log_mean: Tensor, size: Tensor) -> Tensor:
    shared = count * log_mean - (count + 1).lgamma()
    if family == POISSON:
        return shared - log_mean.exp()
    excess = (log_mean.exp() / size).log1p()
    return shared + (count + size).lgamma() - size.lgamma() - count * size.log() - (count + size) * excess


def _draw(family: str, centre: Float[np.ndarray, " result"], spread: float, rng: np.random.Generator) -> np.ndarray:
    if family == NORMAL:
        return rng.normal(centre, spread)
    if family == LOGNORMAL:
        return rng.lognormal(centre, spread)
    return rng.poisson(np.exp(centre) * (1.0 if family == POISSON else rng.gamma(spread, 1 / spread, len(centre))))
