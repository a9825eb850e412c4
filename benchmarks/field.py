"""Two field studies, through `python -m app.fit`. Each stores its figures in benchmarks/results/field.json."""

import subprocess
import sys
from pathlib import Path

import pandas as pd

from benchmarks.common import Figures, measured_run, metrics_of, run_parts

STUDIES = Path(__file__).parent / "studies"
PATHOGEN_JL = {"alpha": (0.00217, 0.00313), "power": (1.88, 2.40)}  # the 95% intervals of its MCMC
ON_GRID = "inference={method: twistnet-kl, continuous: false}"
WITHOUT_ERROR = "model.emissions.infected={S: {0: 1}, I: {1: 1}}", "model.parameters={}"


def tomato(scratch: Path) -> Figures:
    """Needs a quiet machine."""
    figures = _fit("tomato", scratch)
    estimates = {name: row["estimate"] for name, row in figures["parameters"].items()}
    return figures | {"inside_pathogen_jl": {name: a < estimates[name] < b for name, (a, b) in PATHOGEN_JL.items()}}


def citrus(scratch: Path) -> Figures:
    command = [sys.executable, "-m", "app.fit", "--config", str(STUDIES / "citrus.yaml"), f"out={scratch}"]
    refused = subprocess.run([*command, *WITHOUT_ERROR], stderr=subprocess.PIPE, text=True)
    message = {"exit_code": refused.returncode, "message": refused.stderr.strip()}
    return {"without_error": message} | _fit("citrus", scratch)


def _fit(study: str, out: Path) -> Figures:
    cost = measured_run("fit", STUDIES / f"{study}.yaml", out, "wandb.mode=offline", ON_GRID)
    return cost | {
        "parameters": pd.read_csv(out / "parameters.csv", index_col="name").dropna(axis=1).to_dict("index"),
        "metrics": metrics_of(out),
        "warnings": (out / "warnings.txt").read_text().splitlines(),
    }


if __name__ == "__main__":
    run_parts("field", __doc__, {"tomato": tomato, "citrus": citrus})
