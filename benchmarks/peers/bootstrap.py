"""The bootstrap filter of the `particles` package on SIRS: bootstrap.py SERIES.npz PARTICLES OUT.json

It runs in an environment of its own, because the package needs NumPy 1.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import particles

OUTSIDE, CONTACT, RECOVERY, WANING, NOISE = 0.1, 1.0, 0.4, 0.05, 0.001
RANDOM = np.random.default_rng(0)


class Epidemic(particles.FeynmanKac):
    """States are bytes [particle, node], and all pressures are one matrix product."""

    def __init__(self, weights: np.ndarray, widths: np.ndarray, results: np.ndarray) -> None:
        super().__init__(T=len(results))
        self.weights, self.widths, self.results = CONTACT * weights, widths, results

    def M0(self, N: int) -> np.ndarray:
        return (RANDOM.random((N, len(self.weights)), np.float32) < 0.1).astype(np.int8)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        infected = (xp == 1).astype(np.float32)
        rates = infected @ self.weights
        rates += np.float32(OUTSIDE - WANING)
        rates *= xp == 0
        rates += np.float32(RECOVERY - WANING) * infected + np.float32(WANING)
        rates *= -self.widths[t - 1]
        moved = xp + (RANDOM.random(xp.shape, np.float32) >= np.exp(rates, out=rates))
        return moved * (moved < 3)

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(self.results[t] >= 0)
        wrong = (x[:, seen] != self.results[t, seen]).sum(1)
        return wrong * np.log(NOISE) + (len(seen) - wrong) * np.log1p(-2 * NOISE)


def main(source: str, count: str, out: str) -> None:
    data = np.load(source)
    models = [
        Epidemic(*(data[f"{name}{index}"] for name in ("weights", "widths", "results")))
        for index in range(len(data["series"]))
    ]
    particles.SMC(fk=models[0], N=10).run()  # compiles its resampler
    started, estimates = time.perf_counter(), []
    for model in models:
        run = particles.SMC(fk=model, N=int(count), collect="off")
        run.run()
        estimates.append(run.logLt)
    found = {
        "seconds": time.perf_counter() - started,
        "log_likelihood": np.bincount(data["series"], estimates).tolist(),
    }
    Path(out).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
