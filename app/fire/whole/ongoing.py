"""Fires that were already burning when the file began. Their age and their burned ground are unknown.

Such a fire has lasted, so it is apt to last, and it flares up on old fronts that the file has not shown yet. It has
the same model with parameters of its own, which are fitted to fires whose records were cut in mid-life.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from app.fire.whole.chain import FireChain, close
from app.fire.whole.fire import Fire
from app.fire.whole.learning import maximise
from app.fire.whole.parameters import INTERIOR, FireParameters, Weights, named, with_numbers

ENCLOSED, FRONT = 16, 2  # cells: the disc that cannot reach the interior, and the fronts' own width


def with_interior(fire: Fire) -> Fire:
    """With one more covariate: the ground that the first day's hot spots enclose, most of which has burned."""
    hot = np.zeros(fire.shape, bool)
    hot[*fire.spots_on(fire.first_day).place.astype(int).T] = True
    interior = 1.0 * (close(hot, ENCLOSED) & (ndimage.distance_transform_edt(~hot) > FRONT))[None]
    return replace(fire, terrain=interior if fire.terrain is None else np.concatenate([interior, fire.terrain]))


def for_forecasts(fire: Fire, weights: Weights) -> tuple[Fire, Weights]:
    return (with_interior(fire), weights.ongoing) if fire.ongoing and weights.ongoing else (fire, weights)


def fit_ongoing(fires: Sequence[Fire], start: FireParameters, rounds: int, rng: Generator) -> FireParameters:
    """By stochastic EM on fires `with_interior`, from the parameters of new fires."""
    given = replace(start, effects={INTERIOR: 0.0, **start.effects})
    chains = [FireChain(fire, given, rng) for fire in fires]
    estimates = []
    for _ in range(rounds):
        given = maximise(given, chains, [chain.step() for chain in chains])
        estimates.append(list(named(given).values()))
        for chain in chains:
            chain.model.use(given)
    return with_numbers(given, np.mean(estimates[-max(1, rounds // 3) :], 0))
