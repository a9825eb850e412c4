"""This code beside another checkout of it: the same jobs as whole processes, in turn. Needs a quiet machine.

The first run of each side compiles its kernels, and is not counted.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, NO_EXTRAS, RESULTS, Figures, measured, metrics_of, store

SIRS = DATA.resolve() / "sirs"
D256 = [f"data.{name}={SIRS / 'd256' / name}.csv" for name in ("observations", "edges", "nodes")]
D256 += [f"data.truth={SIRS / 'd256/truth.npz'}", NO_EXTRAS]
CAV = [f"data.observations={DATA.resolve() / 'cav/cav.csv'}", "output={samples: 0, report: false}"]
JOBS = {
    "sirs_fit": ("fit", "sirs", ["training.rounds=4", NO_EXTRAS]),
    "guided": ("infer", SIRS / "model.yaml", [*D256, "inference.method=guided"]),
    "mean_field": ("infer", SIRS / "model.yaml", [*D256, "inference.method=mean-field"]),
    "exact_fit": ("fit", "benchmarks/studies/cav_panel.yaml", CAV),
    "fire_fit": (
        "fit",
        "wildfire",
        ["training.rounds=1", "data.fire={crop: 32, simulated_fires: 12}", "fire.pictures=0"],
    ),
}


def compare(job: str, other: Path, repeats: int) -> Figures:
    """Here the sampler stays on the time grid, so that both sides do the same work."""
    command, config, settings = JOBS[job]
    rows: dict[str, list[Figures]] = {"other": [], "this": []}
    for _ in range(repeats + 1):
        for side, root, more in (
            ("other", other, []),
            ("this", Path.cwd(), ["inference.continuous=false", "fire.runs=1"]),
        ):
            with tempfile.TemporaryDirectory() as out:
                line = [sys.executable, "-m", f"app.{command}", "--config", config, f"out={out}", "wandb.mode=disabled"]
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                cost = measured(*line, *settings, *more, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}, **quiet)  # type: ignore[arg-type]
                rows[side].append(cost | metrics_of(Path(out)))
    figures: Figures = {side: {"log_likelihood": runs[-1]["log_likelihood"]} for side, runs in rows.items()}
    for key in ("process_seconds", "seconds"):
        for side, runs in rows.items():
            figures[side][key] = [run[key] for run in runs[1:]]
        figures[f"{key}_ratio"] = np.median(figures["this"][key]) / np.median(figures["other"][key])
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"of {', '.join(JOBS)}; default: all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.jobs:
        store(RESULTS / "beside.json", name, compare(name, arguments.other.resolve(), arguments.repeats))
