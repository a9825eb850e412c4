"""Simulated fires whose spread depends on a covariate."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from app.config.fire import FireDataOptions
from datamodules.fire.week import FireWeek

SMOOTHNESS = 3.0  # of the bands, in cells
FALSE_ALARM = 1e-4
AGE = 1.0  # days from the ignition to the first pass


def simulate_weeks(options: FireDataOptions, seed: int) -> tuple[list[FireWeek], list[str]]:
    """Band 0 drives the spread and band 1 is a decoy. Both stay the same all week."""
    random = np.random.default_rng(seed)
    size = options.crop
    weeks = []
    times = AGE + np.arange(options.days)[:, None, None]
    for index in range(options.simulated_fires):
        bands = gaussian_filter(random.normal(size=(2, size, size)), (0, SMOOTHNESS, SMOOTHNESS), mode="wrap")
        bands = (bands - bands.mean((1, 2), keepdims=True)) / bands.std((1, 2), keepdims=True)
        spread = options.simulated_spread * np.exp(options.simulated_effect * bands[0])
        lit, out = burn(spread, options.simulated_burnout, random)
        chance = np.where((lit <= times) & (times < out), options.simulated_detection, FALSE_ALARM)
        fire = (random.random(chance.shape) < chance).astype(np.int8)
        weeks.append(FireWeek(f"simulated_{index}", fire, np.stack([bands.astype(np.float32)] * options.days)))
    return weeks, [
        f"SIMULATED fires ({len(weeks)}), because data.path is not set. A cell ignites at {options.simulated_spread:g}"
        f" x exp({options.simulated_effect:g} x band 0) a day per active neighbour; band 1 is a decoy.",
        "For real fires, download WildfireSpreadTS (doi 10.5281/zenodo.8006177) or hot spots from NASA FIRMS, "
        "and set data.kind and data.path.",
    ]


def burn(
    spread: Float[np.ndarray, "row column"], burnout: float, random: np.random.Generator
) -> tuple[Float[np.ndarray, "row column"], Float[np.ndarray, "row column"]]:
    """When each cell ignites and burns out (inf for never), from a 3 x 3 patch near the middle.

    The draw is exact in continuous time. An active cell sends a spark to each Moore neighbour after an exponential
    wait, unless it burns out first, so the ignition times are shortest paths through those waits.
    """
    rows, columns = spread.shape
    cell = np.arange(spread.size).reshape(spread.shape)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(cell, 1, constant_values=-1), (3, 3))
    source = np.repeat(cell.ravel(), 9)
    target = around.ravel()
    duration = random.exponential(1 / burnout, spread.size)
    wait = random.exponential(1 / spread.ravel()[target])
    sparks = (target >= 0) & (target != source) & (wait < duration[source])
    graph = csr_array((wait[sparks], (source[sparks], target[sparks])), shape=(spread.size, spread.size))
    patch = around[random.integers(rows // 3, rows - rows // 3), random.integers(columns // 3, columns - columns // 3)]
    lit = dijkstra(graph, indices=patch[patch >= 0], min_only=True)
    return lit.reshape(spread.shape), (lit + duration).reshape(spread.shape)
