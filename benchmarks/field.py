"""Two field studies, through `python -m app.fit`. Each stores its figures in benchmarks/results/field.json."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent
RESULTS = HERE / "results/field.json"
PATHOGEN_JL = {"alpha": (0.00217, 0.00313), "power": (1.88, 2.40)}  # the 95% intervals of its MCMC
WITHOUT_ERROR = "model.emissions.infected={S: {0: 1}, I: {1: 1}}", "model.parameters={}"


def tomato(fit: Callable[..., subprocess.CompletedProcess], out: Path) -> dict[str, Any]:
    """Needs a quiet machine."""
    figures = _figures(fit, out)
    estimates = {name: row["estimate"] for name, row in figures["parameters"].items()}
    return figures | {"inside_pathogen_jl": {name: a < estimates[name] < b for name, (a, b) in PATHOGEN_JL.items()}}


def citrus(fit: Callable[..., subprocess.CompletedProcess], out: Path) -> dict[str, Any]:
    refused = fit(*WITHOUT_ERROR, stderr=subprocess.PIPE, text=True)
    return {"without_error": {"exit_code": refused.returncode, "message": refused.stderr.strip()}} | _figures(fit, out)


def _figures(fit: Callable[..., subprocess.CompletedProcess], out: Path) -> dict[str, Any]:
    started = time.perf_counter()
    fit(check=True)
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    table = (
        pd.read_csv(out / "parameters.csv", index_col="name").dropna(axis=1).map(lambda value: float(f"{value:.4g}"))
    )
    metrics = json.loads((out / "metrics.json").read_text())
    return {
        "parameters": table.to_dict("index"),
        "metrics": {
            name: round(metrics[name], 3)
            for name in ("log_likelihood", "log_likelihood_se", "ess", "step")
            if name in metrics
        },
        "process_seconds": round(seconds),
        "peak_gigabytes": round(peak, 2),
    }


def main() -> None:
    studies = {"tomato": tomato, "citrus": citrus}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    parser.add_argument("study", choices=list(studies))
    parser.add_argument("--data", type=Path, help="The folder of the study's tables, if not where its config says.")
    arguments = parser.parse_args()
    command = [sys.executable, "-m", "app.fit", "--config", str(HERE / f"studies/{arguments.study}.yaml")]
    if arguments.data is not None:
        tables = (arguments.data / f"{name}.csv" for name in ("observations", "edges", "nodes"))
        command += [f"data.{table.stem}={table}" for table in tables if table.is_file()]
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "run"

        def fit(*settings: str, **options: Any) -> subprocess.CompletedProcess:
            return subprocess.run([*command, f"out={out}", "wandb.mode=offline", *settings], **options)

        figures = studies[arguments.study](fit, out)
    stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(stored | {arguments.study: figures}, indent=2) + "\n")
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
