"""The run of `simulate` on whole fires: a new fire for each real one, in a table that `fit` and `infer` read."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.random import Generator

from app.common.errors import InputError
from app.common.seeding import SIMULATION, stream_seed
from app.common.text import counted, listing
from app.config.checkpoints import Checkpoint
from app.config.load import dump_config
from app.config.schema import Config
from app.config.terminal import tell
from app.fire.whole import kernels
from app.fire.whole.effects import draw_effects
from app.fire.whole.fire import LOCATION_ERROR, TICKS, Fire, Spots
from app.fire.whole.maps import CELL_KM2, write_raster
from app.fire.whole.model import SpreadModel
from app.fire.whole.parameters import FireParameters
from app.fire.whole.problem import WholeFireProblem
from app.reports.charts import Section
from app.reports.page import ReportContent, write_report
from app.reports.tables import write_csv, write_parameters
from datamodules.fire.common import geo_library
from datamodules.fire.hot_spot_file import PIXEL_KM
from datamodules.fire.whole import CELL_KM, first_to_light

Ignitions = Float[np.ndarray, "row column"]  # infinite for never

TRIES = 2000
LEAD = 0.25  # the most days by which a fire begins before the real one's first hot spot


def simulate_whole_fires(
    config: Config, checkpoint: Checkpoint | None, folder: Path, writing: AbstractContextManager
) -> None:
    problem = WholeFireProblem(config, checkpoint)
    rng = np.random.default_rng(stream_seed(SIMULATION, config.seed))
    parameters = problem.model.weights.parameters
    options = config.data.fire
    findings = ReportContent()
    drawn = [(real, *_large_enough(real, parameters, options.min_cells, rng)) for real in problem.fires()]
    if cramped := [real.name for real, _, ignition in drawn if reaches_edge(ignition)]:
        findings.warnings.append(
            f"These fires stop at the edge of their grid, which a fit would take for a stall: {listing(cramped, 5)}. "
            "Raise data.fire.margin."
        )
    rows = [
        (real.name, len(real.spots.place), len(fire.spots.place), CELL_KM2 * (ignition < np.inf).sum())
        for real, fire, ignition in drawn
    ]
    header = ("fire", "real hot spots", "simulated", "ignited km²")
    notes = problem.notes + problem.covariates.notes()
    findings.sections.append(Section("Simulated fires", header=header, rows=rows))
    chosen = replace(options, satellite="auto", bounds=[], max_fires=None, perimeters=None)
    data = replace(config.data, path="hot_spots.csv", encoding=None, fire=chosen)
    with writing:
        tables = [hot_spot_table(fire, problem.file.satellites) for _, fire, _ in drawn]
        write_csv(pd.concat(tables), folder / "hot_spots.csv")
        for _, fire, ignition in drawn:
            days = np.where(ignition < np.inf, ignition - fire.midnight(fire.first_day), np.nan).astype(np.float32)
            unit = f"days since {np.datetime64(fire.first_day, 'D')} 00:00 UTC"
            write_raster(fire, days[None], ["ignition"], unit, folder / "truth" / f"{fire.name}_ignition.tif")
        write_parameters(problem.model.values(), folder / "parameters.csv")
        if config.output.report:
            write_report(folder, "simulate", problem.model.values(), findings, notes=notes)
        refit = replace(config, data=data, out=None, checkpoint=None)
        (folder / "fit.yaml").write_text(dump_config(refit), encoding="utf-8")
    tell(notes, findings.warnings)
    print(f"Drew {counted(len(drawn), 'fire')}. To fit them:\n  python -m app.fit --config {folder / 'fit.yaml'}")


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
        "instrument": [instruments.get(km, "viirs").upper() for km in np.round(passes.pixel * CELL_KM, 3)],
    }
    return pd.DataFrame(columns)


def _large_enough(real: Fire, parameters: FireParameters, cells: int, rng: Generator) -> tuple[Fire, Ignitions]:
    """Most fires die at once. Like the real one, this is one that grew to count as a fire."""
    model = SpreadModel(real, parameters)
    begun = real.spot_times[0]
    places = real.spots.place
    places = places[real.spot_times == begun]
    row, column = places[np.square(places - places.mean(0)).sum(1).argmin()].astype(int)
    for _ in range(TRIES):
        first = row * real.shape[1] + column, max(begun - LEAD * rng.random(), 0.0)
        fire, ignition = draw_fire(model, float(real.passes.time[-1]) + 1 / TICKS, rng, first)
        if len(fire.spots.place) and len(first_to_light(fire.spots.place, fire.spots.size)) >= cells:
            return fire, ignition
    raise InputError(f"None of {TRIES:,} draws for the fire {real.name} lit {cells} cells. Lower data.fire.min_cells.")


def draw_fire(
    model: SpreadModel, end: float, rng: Generator, first: tuple[int, float] | None = None
) -> tuple[Fire, Ignitions]:
    """On the grid and the passes of the model's fire. `first` is a cell and a time to begin at; else sparks begin it.

    Each footprint is its instrument's nominal pixel.
    """
    fire = model.fire
    parameters = model.parameters
    passes = model.fire.passes
    effects = draw_effects(parameters, model.typical_spread(end), len(passes.time), rng)
    times = np.full((len(model.inside), 3), np.inf)
    start = 0.0
    if first is not None:
        cell, start = first
        times[cell] = start + np.cumsum([0, *rng.gamma((kernels.STAGES, 1), effects.stays / (kernels.STAGES, 1))])
    kernels.simulate(model.spread(effects, end), times, start, rng)

    lit = np.flatnonzero(times[:, 0] < np.inf)
    clear = effects.sky[passes.day] * effects.view
    state = (times[lit] <= passes.time[:, None, None]).sum(2)  # overpass, cell
    counts = rng.poisson(clear[:, None] * np.take_along_axis(np.pad(model.gains(passes), ((0, 0), (1, 1))), state, 1))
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
