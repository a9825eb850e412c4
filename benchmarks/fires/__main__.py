"""The fire model on mapped perimeters, on the next day, on weeks, and on simulated fires."""

from functools import partial
from typing import Any

from benchmarks.common import run_parts
from benchmarks.fires import forecasts, mapped, simulated, sleep

PARTS: dict[str, Any] = {
    "mapped": partial(mapped.scores, "all"),
    "mapped_by_one_satellite": partial(mapped.scores, "suomi-npp"),
    "five_spots": mapped.five_spots,
    "picture": mapped.picture,
    "hms": partial(forecasts.next_day, "hms"),
    "hms_cut": partial(forecasts.next_day, "hms_cut"),
    "firms": partial(forecasts.next_day, "firms"),
    "weeks": forecasts.weeks,
    "calibration": simulated.calibration,
    "start_network": sleep.start_network,
    "recovery": simulated.recovery,
    "six_weeks": simulated.six_weeks,
}

if __name__ == "__main__":
    run_parts("fires", __doc__, PARTS)
