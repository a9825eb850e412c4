"""How often the sampled 95% intervals hold the truth, over simulated studies. It goes on where it was stopped."""

import io
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd

from app import api
from benchmarks.common import run_studies

DESIGN = Path(__file__).with_name("studies") / "pens.yaml"
START = {"external": 0.2, "within_pen": 0.2, "clearance": 0.2, "prevalence": 0.5, "sensitivity": 0.6}
QUIET = {"report": False, "samples": 0, "likelihood_error": False}


def study(seed: int) -> pd.DataFrame:
    """Exact continuous-time paths, then `fit` by wake steps with guided SMC on its time grid."""
    started = time.process_time()
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        drawn = api.simulate(DESIGN, seed=seed, out=Path(scratch, "data"), output=QUIET)
        fitted = api.fit(
            drawn.folder / "fit.yaml",
            seed=seed,
            out=Path(scratch, "fit"),
            model={"parameters": START},
            inference={"method": "guided", "continuous": False},
            training={"rounds": 8, "evaluate_every": 0},
            output=QUIET,
            wandb={"mode": "disabled"},
        )
        rows = fitted.parameters.assign(truth=drawn.parameters["estimate"], warnings=len(fitted.warnings))
        rows["noisy_width"] = any("The width of the interval" in each for each in fitted.warnings)
    return rows.reset_index().assign(seed=seed, cpu_seconds=round(time.process_time() - started, 1))


def summarise(rows: pd.DataFrame) -> dict[str, object]:
    rows = rows.assign(below=rows["upper"] < rows["truth"], above=rows["lower"] > rows["truth"])
    rows = rows.assign(coverage=~rows["below"] & ~rows["above"], ratio=rows["estimate"] / rows["truth"])
    columns = {"coverage": "mean", "below": "sum", "above": "sum", "ratio": "median"}
    studies = rows.groupby("seed").first()
    return {
        "studies": len(studies),
        "coverage": round(rows["coverage"].mean(), 4),
        "by_parameter": rows.groupby("name", sort=False).agg(columns).round(4).to_dict("index"),
        "studies_with_warnings": int((studies["warnings"] > 0).sum()),
        "studies_warned_of_a_noisy_width": int(studies["noisy_width"].sum()),
        "median_cpu_seconds": round(studies["cpu_seconds"].median(), 1),
    }


if __name__ == "__main__":
    run_studies("coverage", __doc__, 100, study, summarise)
