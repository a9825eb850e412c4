"""New fires from the model, with their hot spots."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from app.fire.whole import kernels
from app.fire.whole.effects import draw_effects
from app.fire.whole.fire import LOCATION_ERROR, Fire, Spots
from app.fire.whole.model import FireModel

Ignitions = Float[np.ndarray, "row column"]  # infinite for never


def draw_fire(
    model: FireModel, end: float, rng: Generator, first: tuple[int, float] | None = None
) -> tuple[Fire, Ignitions]:
    """On the grid and the passes of the model's fire. `first` is a cell and a time to begin at; else sparks begin it.

    Each footprint is its instrument's nominal pixel.
    """
    fire, parameters, passes = model.fire, model.parameters, model.fire.passes
    effects = draw_effects(parameters, model.typical_spread(end), len(passes.time), rng)
    times, start = np.full((len(model.inside), 3), np.inf), 0.0
    if first is not None:
        cell, start = first
        times[cell] = start + np.cumsum([0, *rng.gamma((kernels.STAGES, 1), effects.stays / (kernels.STAGES, 1))])
    kernels.simulate(model.spread(effects, end), times, start, rng)

    lit, clear = np.flatnonzero(times[:, 0] < np.inf), effects.sky[passes.day] * effects.view
    state = (times[lit] <= passes.time[:, None, None]).sum(2)  # overpass, cell
    counts = rng.poisson(clear[:, None] * np.take_along_axis(np.pad(model.gains(passes), ((0, 0), (1, 1))), state, 1))
    overpass, source = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(lit))
    false = np.repeat(np.arange(len(clear)), rng.poisson(clear * parameters.clutter * len(times) / passes.pixel**2))
    overpass, cells = np.append(overpass, false), np.append(lit[source], rng.integers(len(times), size=len(false)))
    size = np.tile(passes.pixel[overpass, None], 2)
    place = np.column_stack(np.divmod(cells, fire.shape[1])) + rng.random(size.shape)
    place += size * (rng.random(size.shape) - 0.5) + rng.normal(0, LOCATION_ERROR, size.shape)
    order = np.argsort(overpass, kind="stable")
    on_grid = ((place > 0.5) & (place < np.subtract(fire.shape, 0.5))).all(1)
    spots = Spots(overpass, place, size)[order[on_grid[order]]]
    return replace(fire, spots=spots), times[:, 0].reshape(fire.shape)


def reaches_edge(ignition: Ignitions) -> bool:
    """Whether a front, and not a lone spark, has come to the cells beside the border."""
    lit = ignition[1:-1, 1:-1] < np.inf
    return any(np.convolve(side, np.ones(3), "valid").max() == 3 for side in (*lit[[0, -1]], *lit.T[[0, -1]]))
