"""Time some fits on one rank and on two, with one thread each. It needs two idle cores.

Two independent runs at once show what the machine allows, for its cores may share their caches and their clock.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from app.api import Run
from benchmarks.common import DATA, NO_EXTRAS, Figures, measured_run, run_parts
from benchmarks.posteriors import CATTLE

QUIET = ["wandb.mode=disabled", "trainer={accelerator: cpu, enable_progress_bar: false}", NO_EXTRAS]
PRIORS = [f"model.priors.{name}={{interval: {list(ends)}}}" for name, ends in CATTLE.items()]
JOBS: dict[str, tuple] = {
    "households": (DATA / "hard/rare/model.yaml", "inference.method=guided"),
    "priors": (DATA / "cattle/model.yaml", "inference.method=guided", "training.draws=200", *PRIORS),
    "learning": (
        *("paper/sirs_learning", "data.test_series=2"),
        "training={rounds: 2, warmup: 4, evaluate_every: 0, sleep: {batches: 3}, wake: {batches: 2}}",
    ),
}


def compare(job: tuple, scratch: Path) -> Figures:
    config, *settings = job
    os.environ["OMP_NUM_THREADS"] = "1"

    def fit(name: str, ranks: int = 1) -> Run:
        measured_run("fit", config, scratch / name, *QUIET, *settings, f"trainer.devices={ranks}")
        return Run(scratch / name)

    runs = {"two_ranks": fit("two", 2), "one_rank": fit("one")}
    with ThreadPoolExecutor(2) as pool:
        beside = max(run.metrics["training_seconds"] for run in pool.map(fit, ("left", "right")))
    two, one = (run.metrics["training_seconds"] for run in runs.values())
    return {
        "seconds": {"one_rank": one, "two_ranks": two, "two_runs_at_once": beside},
        "speed_up": one / two,
        "speed_up_of_independent_runs": 2 * one / beside,
        "rounds": {name: len(run.table("history")) for name, run in runs.items()},
        "estimates": {name: run.parameters["estimate"].to_dict() for name, run in runs.items()},
    }


if __name__ == "__main__":
    run_parts("ranks", __doc__, {name: partial(compare, job) for name, job in JOBS.items()})
