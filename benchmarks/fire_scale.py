"""What whole fires cost: the Black fire from its file to the report, and ten times a fire's area."""

import resource
import shutil
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.config.load import load_config
from app.fire.whole.fire import Spots
from app.fire.whole.simulation import hot_spot_table
from app.infer import infer
from benchmarks.common import DATA, Figures, apart, measured_run, peak_gigabytes, run_parts
from benchmarks.fire_simulated import DAYS, blank

AREAS = (700, 7_000)  # cells
# At this effort both get the fewest steps. By default a larger fire gets fewer than a small one, and gains by that.
SETTINGS = ("wandb.mode=disabled", "output.effort=0.1", "fire.pictures=0")
FLAMING, SEEN = 0.35, 0.3  # days, and the chance that a pass sees a flaming cell


def black(folder: Path) -> Figures:
    """The default command, as a whole process. A copy of its run stays in runs/black, to open in a GIS."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    whole = measured_run(
        "infer", "fires", folder / "run", f"data.path={DATA}/fire/mapped/black.csv.gz", "wandb.mode=offline"
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    shutil.copytree(folder / "run", "runs/black", dirs_exist_ok=True, ignore=shutil.ignore_patterns("wandb"))
    return whole | {"cpu_seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}


def write_disc(path: Path, cells: int) -> int:
    """A round fire whose radius grows steadily until it holds so many cells. Returns its number of hot spots."""
    radius, rng = np.sqrt(cells / np.pi), np.random.default_rng(0)
    fire = blank(2 * int(radius) + 4, 40.0, -120.0)
    middles = np.indices(fire.shape).reshape(2, -1).T + 0.5
    age = fire.passes.time[:, None] - DAYS * np.hypot(*(middles - fire.shape[0] / 2).T) / radius
    overpass, cell = np.nonzero((age > 0) & (age < FLAMING) & (rng.random(age.shape) < SEEN))
    spots = Spots(overpass, middles[cell] + rng.normal(0, 0.4, (len(cell), 2)), np.ones((len(cell), 2)))
    hot_spot_table(replace(fire, spots=spots), ["N", "N20"]).to_csv(path, index=False)
    return len(cell)


def disc(folder: Path, cells: int) -> Figures:
    """From the file to the rasters. A first tiny fire takes the cost of imports and kernels out of the figures."""
    for size in (60, cells):
        spots = write_disc(folder / f"{size}.csv", size)
        config = load_config("fires", [*SETTINGS, f"data.path={folder}/{size}.csv", f"out={folder}/{cells}_{size}"])
        tracemalloc.stop()
        tracemalloc.start()
        started = time.process_time()
        infer(config)
    found = {"hot_spots": spots, "cpu_seconds": time.process_time() - started}
    return found | {"allocated_gigabytes": tracemalloc.get_traced_memory()[1] / 1e9, "peak_gigabytes": peak_gigabytes()}


def area(folder: Path) -> Figures:
    small, large = (apart(disc, folder, cells) for cells in AREAS)
    growth = {name: large[name] / small[name] for name in small}
    return {f"{AREAS[0]} cells": small, f"{AREAS[1]} cells": large, "growth": growth}


if __name__ == "__main__":
    run_parts("fire_scale", __doc__, {"black": black, "area": area})
