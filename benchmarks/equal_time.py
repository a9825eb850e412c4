"""TwistNet against more particles at equal time, training included.

Each gives its particles' log-likelihood at fixed parameters.
`guided` gets as many particles as take the time that TwistNet took.
"""

import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from app.common.errors import ParticlesDied
from app.common.seeding import make_generator
from app.config.checkpoints import load_checkpoint
from app.config.load import load_config
from app.inference.method import Method
from app.runs.folder import CHECKPOINT
from app.runs.plan import build_problem, restore_networks
from benchmarks.common import DATA, NO_EXTRAS, Figures, run_parts, sirs_tables
from benchmarks.held import timed_run

SIZES = 32, 64, 128, 256
REPEATS, PARTICLES, TRIAL_PARTICLES = 3, 25, 400
ON_GRID = "inference={sweeps: 0, memory: 12}", "output.every=1000", "data.truth=null"
PEAKS = {
    "strong": "{outside: 0.00309, within: 0.208, recovery: 0.369, sensitivity: 0.8}",
    "rare": "{outside: 0.000738, within: 0.0499, recovery: 0.124, sensitivity: 0.8}",
    "no_outside": "{within: 0.113, recovery: 0.187, sensitivity: 0.8}",
    "long_gaps": "{outside: 0.0216, within: 0.151, recovery: 0.536, sensitivity: 0.8}",
}


def compare(config: Path, settings: list[str], unlinked: list[str] | None, scratch: Path) -> Figures:
    """The log-likelihood, less `exact`'s on the `unlinked` study. Both sides are biased low, so higher is better."""

    def repeated(*more: str, checkpoint: Path | None = None, repeats: int = REPEATS) -> tuple[np.ndarray, float]:
        problem = build_problem(chosen := load_config(str(config), [*settings, *ON_GRID, *more]))
        method: Method = problem.build_method()
        if checkpoint is not None:
            restore_networks(method, load_checkpoint(checkpoint), chosen)
        started = time.process_time()
        values = np.full(repeats, np.nan)
        for seed in range(repeats):
            with suppress(ParticlesDied):
                values[seed] = method.solve(
                    problem.model, problem.study.test, make_generator("cpu", seed)
                ).log_likelihood
        return values, (time.process_time() - started) / repeats

    truth = 0.0
    if unlinked is not None:
        exact = timed_run("infer", config, scratch / "exact", *unlinked, "inference.method=exact", NO_EXTRAS)[0]
        truth = exact.metrics["log_likelihood"]
    learned = "inference.method=twistnet-kl"
    started, trained = time.process_time(), None
    with suppress(ParticlesDied):
        trained = timed_run("infer", config, scratch / "trained", *settings, *ON_GRID, learned, NO_EXTRAS)[0]
    cost = time.process_time() - started
    twistnet = np.array([np.nan]) if trained is None else repeated(learned, checkpoint=trained.folder / CHECKPOINT)[0]
    trial = repeated("inference.method=guided", f"inference.particles={TRIAL_PARTICLES}", repeats=1)[1]
    particles = int(TRIAL_PARTICLES * cost / trial)
    guided, seconds = repeated("inference.method=guided", f"inference.particles={particles}")

    def row(values: np.ndarray, seconds: float) -> Figures:
        if died := int(np.isnan(values).sum()):
            return {"cpu_seconds": seconds, "runs_that_died": died}
        return {
            "cpu_seconds": seconds,
            "log_likelihood": values.mean() - truth,
            "se": values.std(ddof=1) / len(values) ** 0.5,
        }

    return {
        "twistnet": row(twistnet, cost) | {"particles": PARTICLES},
        "particles": row(guided, seconds) | {"particles": particles},
    }


PARTS = {f"d{nodes}": partial(compare, DATA / "sirs/model.yaml", sirs_tables(nodes), None) for nodes in SIZES}
for _study, _values in PEAKS.items():
    _folder, _at = DATA / "hard" / _study, [f"model.parameters={_values}"]
    PARTS[_study] = partial(compare, _folder / "model.yaml", [*_at, f"data.edges={_folder / 'linked.csv'}"], _at)

if __name__ == "__main__":
    run_parts("equal_time", __doc__, PARTS)
