"""A fire's history given all its hot spots, from several chains that start far apart."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float32
from numpy.random import Generator

from app.fire.whole import swept
from app.fire.whole.chain import FireChain, Guess
from app.fire.whole.fire import Fire
from app.fire.whole.forecast import carry_on
from app.fire.whole.initialiser import initialisers
from app.fire.whole.model import SpreadModel
from app.fire.whole.parameters import FireParameters

# A chain fills unseen ground slowly, so the first guesses must lie on both sides of the posterior's area.
GUESSES = (Guess(4, 0), Guess(8, 0), Guess(12, 0), Guess(24, 0), Guess(8, 1), Guess(16, 1))
INITIALISED = (0, 1, 3, 4)  # these chains begin with a fitted run; the others trust no shape but the hot spots' own
DRAWS = 32  # from each chain

Draws = Float32[np.ndarray, "draw row column"]


@dataclass(frozen=True)
class Arrivals:
    """Times since the fire's origin; infinite for never. The draws are in order of their chains."""

    arrival: Draws  # by ignition, or as swept ground

    def reached(self, time: float) -> Float32[np.ndarray, "row column"]:
        """The probability that the fire has come to each cell by then."""
        return (self.arrival < time).mean(0, dtype=np.float32)

    def disagreement(self, time: float) -> float:
        """The cells on which chains that began differently differ by over 0.3, as a share of the area.

        It is the worse of two contrasts: tight guesses against generous ones, and fitted runs against the rest.
        """
        maps = (self.arrival < time).reshape(len(GUESSES), DRAWS, -1).mean(1)
        chains = np.arange(len(GUESSES))
        sides = chains < len(chains) / 2, np.isin(chains, INITIALISED)
        apart = max((np.abs(maps[side].mean(0) - maps[~side].mean(0)) > 0.3).sum() for side in sides)
        return float(apart / max(maps.mean(0).sum(), 1))


def draw_ignitions(
    fire: Fire,
    parameters: FireParameters,
    end: float,
    rng: Generator,
    effort: float = 1.0,
    threads: int = 1,
    *,
    work: float = 1.2e6,
    steps: tuple[int, int] = (160, 420),
) -> Draws:
    """Up to the time `end`, which may lie beyond the last pass.

    At an `effort` of 1, a chain's cells times its steps are about `work`, with the steps kept in their range.
    """
    size = 1.5 * np.count_nonzero(fire.counts(fire.spots)) + np.prod(fire.shape) / 20
    between = max(1, round(effort * np.clip(work / size, *steps) * 0.6 / DRAWS))
    starts = initialisers(SpreadModel(fire, parameters), len(INITIALISED), rng, effort)

    def run(number: int, rng: Generator) -> list[np.ndarray]:
        chain = FireChain(fire, parameters, rng, GUESSES[number])
        if starts and number in INITIALISED:
            chain.initialise(starts[INITIALISED.index(number)], GUESSES[number])
        draws = []
        for _ in range(between * DRAWS * 2 // 3):
            chain.step()
        for _ in range(DRAWS):
            for _ in range(between):
                chain.step()
            draws.append(carry_on(chain, end)[0][:, 0].reshape(fire.shape).astype(np.float32))
        return draws

    with ThreadPoolExecutor(threads) as pool:  # the kernels release the interpreter's lock
        return np.concatenate(list(pool.map(run, range(len(GUESSES)), rng.spawn(len(GUESSES)))))


def add_swept(fire: Fire, ignition: Draws, slopes: Sequence[float], rng: Generator) -> Arrivals:
    """Each chain's draws take one quantile from each of as many equal strata."""
    strata = np.concatenate([rng.permutation(DRAWS) for _ in GUESSES])
    quantiles = (strata + rng.uniform(1e-9, 1, len(strata))) / DRAWS
    arrivals = [
        swept.arrival(draw, swept.enclosure(fire, draw), slopes, quantile)
        for draw, quantile in zip(ignition, quantiles, strict=True)
    ]
    return Arrivals(np.stack(arrivals))
