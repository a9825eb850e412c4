"""What is reported of one fire: its maps and its area for each day, past and to come."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Float32
from numpy.random import Generator

from app.fire.whole.detection import detection_maps
from app.fire.whole.fire import CELL_METRES, QUIET_DAYS, Fire
from app.fire.whole.forecast import forecasts
from app.fire.whole.ongoing import for_forecasts
from app.fire.whole.posterior import add_swept, draw_ignitions
from app.fire.whole.weights import Weights

CELL_KM2 = (CELL_METRES / 1000) ** 2
POINTS = {"median": 0.5, "5%": 0.05, "95%": 0.95}
BACKGROUND = 1e-5  # the probability of a detection before a fire is known, and long after it has gone quiet


@dataclass(frozen=True)
class Course:
    fire: Fire
    reached: Float32[np.ndarray, "day row column"]
    detection: Float32[np.ndarray, "day row column"]
    # Days since the start of the first UTC day, given that the fire arrives; NaN where it more likely does not.
    arrival: Float32[np.ndarray, "point row column"]
    days: pd.DataFrame
    disagreement: float  # between the chains
    edge: float  # the probability that the fire reaches the edge of its grid
    counts: Float[np.ndarray, "day 2"]  # hot spots on each past day that was forecast: the simulations' mean, and seen


def follow(fire: Fire, weights: Weights, horizon: int, rng: Generator, effort: float = 1.0, threads: int = 1) -> Course:
    days = np.arange(fire.first_day, fire.last_day + horizon + 1)
    ends = days + 1 - fire.origin
    end = min(ends[-1], fire.passes.time[-1] + QUIET_DAYS + horizon + 1)
    history = add_swept(fire, draw_ignitions(fire, weights.parameters, end, rng, effort, threads), weights.swept, rng)
    times, same = np.unique(np.minimum(ends, end), return_inverse=True)
    reached = np.stack([history.reached(time) for time in times])[same]
    areas = CELL_KM2 * np.stack([(history.arrival < time).sum((1, 2)) for time in times])[same]

    detection = np.full(reached.shape, BACKGROUND, np.float32)
    (record, own), counts = for_forecasts(fire, weights), []
    for forecast in forecasts(record, own.parameters, horizon, rng):
        first = forecast.day - fire.first_day
        detection[first : first + len(forecast.detection)] = detection_maps(fire, forecast, own.detection)
        if fire.scored(forecast.day):
            counts.append((forecast.counts[:, 0].mean(), len(fire.spots_on(forecast.day).place)))

    ordered, count = np.sort(history.arrival, axis=0), (history.arrival < np.inf).sum(0)
    ranks = np.stack([point * count for point in POINTS.values()]).astype(int)
    arrival = np.where(reached[-1] >= 0.5, np.take_along_axis(ordered, ranks, 0) - fire.midnight(days[0]), np.nan)
    area, lower, upper = np.quantile(areas, list(POINTS.values()), axis=1)
    table = {
        "fire": fire.name,
        "date": days.astype("datetime64[D]").astype(str),
        "forecast": (days > fire.last_day).astype(int),
        "hot_spots": pd.array(
            [len(fire.spots_on(day).place) if fire.observed(day) else None for day in days.tolist()], "Int64"
        ),
        "area_km2": area.round(2),
        "lower": lower.round(2),
        "upper": upper.round(2),
    }
    rim = np.pad(np.zeros(np.subtract(fire.shape, 4), bool), 2, constant_values=True)
    edge = float(reached[-1][rim].max())
    disagreement = history.disagreement(fire.midnight(fire.last_day + 1))
    maps = reached, detection, arrival.astype(np.float32)
    return Course(fire, *maps, pd.DataFrame(table), disagreement, edge, np.reshape(counts, (-1, 2)))
