"""New fires from the model, with their hot spots."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.random import Generator

from app.common.errors import InputError
from app.fire import kernels
from app.fire.effects import Effects, draw_effects
from app.fire.fire import LOCATION_ERROR, TICKS, Fire, Spots
from app.fire.model import SpreadModel, Times
from app.fire.parameters import FireParameters
from app.fire.swept import Ignitions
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
) -> tuple[Fire, Times]:
    """A fire that begins among the real one's first hot spots, up to `lead` days before them.

    Most fires die at once. Like the real one, this is one that was soon seen, and that lit so many `cells`.
    """
    begun = real.spot_times[0]
    places = real.spots.place[real.spot_times == begun]
    cell = places[middle_of(places)].astype(int) @ (real.shape[1], 1)
    model = SpreadModel(blank := replace(real, spots=real.spots[:0], margin=np.inf), parameters)
    end = real.passes.time[-1] + 1 / TICKS
    for _ in range(tries):
        effects = draw_effects(parameters, model.typical_spread(end), len(real.passes), rng)
        start = max(begun - lead * rng.random(), 0.0)
        times = model.unburned()
        times[cell] = start + np.cumsum([0, *rng.gamma((kernels.STAGES, 1), effects.stays / (kernels.STAGES, 1))])
        fire = draw_on(blank, parameters, times, effects, (start, soon := min(begun + 1, end)), rng)
        if len(fire.spots):
            fire = draw_on(fire, parameters, times, effects, (soon, end), rng)
            if len(first_to_light(fire.spots.place, fire.spots.size)) >= cells:
                return fire, times
    raise InputError(f"None of {tries:,} draws for the fire {real.name} lit {cells} cells. Lower data.fire.min_cells.")


def draw_on(
    fire: Fire, parameters: FireParameters, times: Times, effects: Effects, span: tuple[float, float], rng: Generator
) -> Fire:
    """Carry `times` on over a span, in place, and add the hot spots of its passes to the fire's.

    It goes a day at a time, as hot spots bear on the next day's sparks. Each footprint is its nominal pixel.
    """
    passes = fire.passes
    for start, end in pairwise(np.union1d(span, np.arange(span[0] // 1 + 1, span[1]))):
        model = SpreadModel(fire, parameters)
        kernels.simulate(model.spread(effects, end), times, start, rng)
        now = ((passes.time >= start) & (passes.time < end))[:, None]
        lit = np.flatnonzero(times[:, 0] < np.inf)
        due = now * model.expected(times[lit], effects, passes)
        counts = rng.random(due.shape) < due if fire.exact else rng.poisson(due)
        overpass, source = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), max(len(lit), 1))
        clutter = now[:, 0] * effects.clarity(passes) * parameters.clutter * model.size / passes.pixel**2
        false = np.repeat(np.arange(len(passes)), rng.poisson(clutter))
        overpass = np.append(overpass, false)
        cells = np.append(lit[source], rng.choice(np.flatnonzero(model.home), len(false)))
        size = np.tile(passes.pixel[overpass, None], 2)
        error = rng.random(size.shape) - 0.5 + size * (rng.random(size.shape) - 0.5)
        error += rng.normal(0, LOCATION_ERROR, size.shape)
        place = np.column_stack(np.divmod(cells, fire.shape[1])) + 0.5 + error * (not fire.exact)
        order = np.argsort(overpass, kind="stable")
        on_grid = ((place > 0.5) & (place < np.subtract(fire.shape, 0.5))).all(1)
        new = Spots(overpass, place, size)[order[on_grid[order]]]
        fire = replace(fire, spots=Spots(*map(np.concatenate, zip(astuple(fire.spots), astuple(new), strict=True))))
    return fire


def reaches_edge(ignition: Ignitions) -> bool:
    """Whether a front, and not a lone spark, has come to the cells beside the border."""
    lit = ignition[1:-1, 1:-1] < np.inf
    return any(np.convolve(side, np.ones(3), "valid").max() == 3 for side in (*lit[[0, -1]], *lit.T[[0, -1]]))
