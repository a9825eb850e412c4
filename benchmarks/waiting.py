"""What a user waits for: whole processes with default output, in turn with another checkout or with msm.

Needs a quiet machine, and R with msm for `cav`. It goes on where it stopped: name a job to measure it again.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import waiting_studies
from benchmarks.common import DATA, RESULTS, Figures, measured, metrics_of, store

STORED, HERE, SHARED = RESULTS / "waiting.json", Path(__file__).resolve().parents[1], DATA.resolve()
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
Side = Callable[[], Figures]


def run(root: Path, command: str, config: str | Path, *settings: str, kernels: str | None = None) -> Figures:
    """`kernels` is a folder for their cache, or "" for an empty one."""
    with tempfile.TemporaryDirectory() as scratch:
        # W&B logs offline, as it does for anyone without a login.
        variables = os.environ | {"PYTHONPATH": str(root), "WANDB_MODE": "offline"}
        variables |= {} if kernels is None else {"NUMBA_CACHE_DIR": kernels or f"{scratch}/kernels"}
        line = sys.executable, "-m", f"app.{command}", "--config", config, f"out={scratch}/run", *settings
        cost, metrics = measured(*line, cwd=root, env=variables, **QUIET), metrics_of(Path(scratch, "run"))
    scores = "log_likelihood", "log_likelihood_se", "interval_error", "rpe", "brier"
    kept: Figures = {name: metrics[name] for name in scores if name in metrics}
    kept["phases"] = {phase: metrics[f"{phase}_seconds"] for phase in ("training", "inference", "assessment")}
    return (
        cost | kept | {"fit_seconds": metrics["seconds"], "seconds": metrics["seconds"] + metrics["assessment_seconds"]}
    )


def in_turn(ours: Side, theirs: Side, repeats: int) -> Figures:
    runs = [(theirs(), ours()) for _ in range(repeats)]
    other, this = ({key: [each[key] for each in side] for key in side[0]} for side in zip(*runs, strict=True))
    ratios = {f"{key}_ratio": np.median(this[key]) / np.median(other[key]) for key in other if key.endswith("seconds")}
    return {"this": this, "other": other, **ratios}


def beside(
    other: Path, repeats: int, command: str, config: str | Path, *line: str, warm_up: tuple[str, ...] = ()
) -> Figures:
    """After one run of each side, with the settings `warm_up`, which compiles its kernels."""
    ours, theirs = (partial(run, root, command, config, *line) for root in (HERE, other))
    for side in (ours, theirs):
        side(*warm_up)
    return in_turn(ours, theirs, repeats)


def cav(other: Path, repeats: int, scratch: Path) -> Figures:
    """Beside one fit by msm."""

    def msm() -> Figures:
        found = scratch / "found.txt"
        cost = measured("Rscript", HERE / "benchmarks/peers/cav.R", SHARED / "cav/cav.csv", "panel", found, "once")
        seconds, deviance = map(float, found.read_text().split())
        return cost | {"seconds": seconds, "log_likelihood": -deviance / 2}

    ours = partial(run, HERE, "fit", "benchmarks/studies/cav_panel.yaml", f"data.observations={SHARED / 'cav/cav.csv'}")
    return in_turn(ours, msm, max(repeats, 3))


def tutorial(other: Path, repeats: int, scratch: Path) -> Figures:
    """With no kernel compiled."""
    ours, theirs = (partial(run, root, "fit", "examples/calves.yaml", kernels="") for root in (HERE, other))
    return in_turn(ours, theirs, repeats)


def mean_field(other: Path, repeats: int, scratch: Path) -> Figures:
    tables = [f"data.{name}={SHARED / 'sirs/d256' / name}.csv" for name in ("observations", "edges", "nodes")]
    settings = *tables, f"data.truth={SHARED / 'sirs/d256/truth.npz'}", "inference.method=mean-field"
    return beside(other, repeats, "infer", SHARED / "sirs/model.yaml", *settings)


def sirs(other: Path, repeats: int, scratch: Path) -> Figures:
    small = "data={train_series: 2, test_series: 2}", "training.rounds=1"
    return beside(other, repeats, "fit", "conf/sirs.yaml", warm_up=small)


def first_run(repeats: int, scratch: Path, command: str, config: str | Path, *settings: str) -> Figures:
    """`this` is a first run with no kernel compiled, and `other` is the second."""
    runs = []
    for number in range(repeats):
        once = partial(run, HERE, command, config, *settings, kernels=str(scratch / str(number)))
        runs.append((once(), once()))
    first, second = (partial(next, iter(side)) for side in zip(*runs, strict=True))
    extra = [cold["process_seconds"] - warm["process_seconds"] for cold, warm in runs]
    return in_turn(first, second, repeats) | {"extra_seconds": np.median(extra)}


def new_shape(other: Path, repeats: int, scratch: Path, command: str = "infer") -> Figures:
    config = waiting_studies.households(scratch, 4, weeks=6)
    return first_run(repeats, scratch, command, config, "inference.method=guided")


def new_shape_exact(other: Path, repeats: int, scratch: Path) -> Figures:
    return first_run(repeats, scratch, "fit", waiting_studies.households(scratch, 1))


def new_shape_sirs(other: Path, repeats: int, scratch: Path) -> Figures:
    return first_run(repeats, scratch, "fit", "conf/sirs.yaml")


def subjects(other: Path, repeats: int, scratch: Path, covariate: bool = False) -> Figures:
    """This code alone, after a small study that compiles its kernel."""
    run(HERE, "fit", waiting_studies.households(scratch, 1, size=6, weeks=2), "output={samples: 0, report: false}")
    config = waiting_studies.subjects(scratch, 100_000, covariate)
    runs = [run(HERE, "fit", config) for _ in range(repeats)]
    return {"this": {key: [each[key] for each in runs] for key in runs[0]}}


def household(other: Path, repeats: int, scratch: Path) -> Figures:
    """One of 11, swabbed weekly for half a year."""
    config = waiting_studies.households(scratch, 1)
    return beside(other, repeats, "fit", config, warm_up=("data.end=1", "output.intervals=false"))


JOBS: dict[str, Callable[[Path, int, Path], Figures]] = {
    job.__name__: job
    for job in (cav, tutorial, mean_field, sirs, new_shape, new_shape_exact, new_shape_sirs, subjects, household)
}
JOBS["new_shape_fit"] = partial(new_shape, command="fit")
JOBS["subjects_with_age"] = partial(subjects, covariate=True)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(JOBS)}; default: those not yet stored")
    parser.add_argument("--repeats", type=int, default=1, help="pairs of runs; `cav` has three at least")
    parser.add_argument("--out", type=Path, default=STORED)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"no job is named {min(unknown)}")
    for package in (root / name for root in (HERE, arguments.other) for name in ("app", "datamodules")):
        compileall.compile_dir(package, quiet=1)  # as installing does
    done = json.loads(arguments.out.read_text()) if arguments.out.exists() else {}
    for name in arguments.jobs or [name for name in JOBS if name not in done]:
        with tempfile.TemporaryDirectory() as folder:
            store(arguments.out, name, JOBS[name](arguments.other.resolve(), arguments.repeats, Path(folder)))
