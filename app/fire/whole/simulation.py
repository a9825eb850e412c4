"""New fires from the model, with their hot spots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from app.common.errors import InputError
from app.fire.whole import kernels
from app.fire.whole.effects import draw_effects
from app.fire.whole.fire import LOCATION_ERROR, TICKS, Fire, Spots
from app.fire.whole.model import SpreadModel
from app.fire.whole.parameters import FireParameters
from app.fire.whole.swept import Ignitions
from datamodules.fire.common import CELL_KM, geo_library, middle_of
from datamodules.fire.hot_spots import PIXEL_KM
from datamodules.fire.whole import first_to_light


def hot_spot_table(fire: Fire, satellites: Sequence[str]) -> pd.DataFrame:
    """With the columns of FIRMS."""
    side, _, west, _, _, north = fire.transform
    row, column = fire.spots.place.T
    longitude, latitude = geo_library("pyproj").Proj(fire.crs)(west + side * column, north - side * row, inverse=True)
    when = pd.to_datetime(np.rint((fire.spot_times + fire.origin) * TICKS).astype(int) * (1440 // TICKS), unit="m")
    passes = fire.passes[fire.spots.overpass]
    instruments = {km: name.split("|")[0] for name, km in PIXEL_KM.items()}
    columns = {
        "latitude": latitude,
        "longitude": longitude,
        "acq_date": when.date,
        "acq_time": when.strftime("%H%M"),
        "satellite": np.take(satellites, passes.satellite),
        "instrument": [instruments[km].upper() for km in np.round(passes.pixel * CELL_KM, 3)],
    }
    return pd.DataFrame(columns)


def draw_like(
    real: Fire, parameters: FireParameters, cells: int, rng: Generator, *, tries: int = 2000, lead: float = 0.25
) -> tuple[Fire, Ignitions]:
    """A fire that begins among the real one's first hot spots, up to `lead` days before them.

    Most fires die at once. Like the real one, this is one that lit so many `cells`.
    """
    model = SpreadModel(real, parameters)
    begun = real.spot_times[0]
    places = real.spots.place[real.spot_times == begun]
    cell = places[middle_of(places)].astype(int) @ (real.shape[1], 1)
    for _ in range(tries):
        first = cell, max(begun - lead * rng.random(), 0.0)
        fire, ignition = draw_fire(model, real.passes.time[-1] + 1 / TICKS, rng, first)
        if len(first_to_light(fire.spots.place, fire.spots.size)) >= cells:
            return fire, ignition
    raise InputError(f"None of {tries:,} draws for the fire {real.name} lit {cells} cells. Lower data.fire.min_cells.")


def draw_fire(
    model: SpreadModel, end: float, rng: Generator, first: tuple[int, float] | None = None
) -> tuple[Fire, Ignitions]:
    """On the grid and the passes of the model's fire. `first` is a cell and a time to begin at; else sparks begin it.

    Each footprint is its instrument's nominal pixel.
    """
    fire = model.fire
    parameters = model.parameters
    passes = model.fire.passes
    effects = draw_effects(parameters, model.typical_spread(end), len(passes), rng)
    times = model.unburned()
    start = 0.0
    if first is not None:
        cell, start = first
        times[cell] = start + np.cumsum([0, *rng.gamma((kernels.STAGES, 1), effects.stays / (kernels.STAGES, 1))])
    kernels.simulate(model.spread(effects, end), times, start, rng)

    lit = np.flatnonzero(times[:, 0] < np.inf)
    clear = effects.clarity(passes)
    counts = rng.poisson(clear[:, None] * model.expected(times[lit], passes))
    overpass, source = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(lit))
    false = np.repeat(np.arange(len(clear)), rng.poisson(clear * parameters.clutter * len(times) / passes.pixel**2))
    overpass = np.append(overpass, false)
    cells = np.append(lit[source], rng.integers(len(times), size=len(false)))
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
