"""The product beside its peers, on the same work. Needs a quiet machine, gcc, R with msm, and a package index."""

import json
import subprocess
import venv
from pathlib import Path

import numpy as np

from benchmarks.common import DATA, Figures, apart, measured, run_parts

PEERS = Path(__file__).parent / "peers"
ENVIRONMENTS = Path("runs/peers")
WITHIN = 1.01  # of the limit, in Brier score
PARTICLE_BUDGETS, FEW_SERIES = (1_000, 10_000, 100_000, 400_000), 4


def gibbs(scratch: Path) -> Figures:
    """All of sirs/d256. `fewest` is the least work that comes within 1% of the limit, at the rival's step."""
    rival = apart(_call, "rival_gibbs", scratch, WITHIN)
    beside = scratch, rival["sweeps"]
    return {
        "C Gibbs, fewest sweeps": rival,
        "mean-field, fewest guide_iterations": apart(_call, "fewest_iterations", WITHIN, *beside),
        "mean-field, default": apart(_call, "smoothing", *beside, "inference.method=mean-field"),
        "guided, default": apart(_call, "guided", *beside),
    }


def particles(scratch: Path) -> Figures:
    """The log-likelihood of the first series of sirs/d32 at step 0.1, against 4,000 guided particles."""
    rows = {"guided, 25 particles": apart(_call, "likelihood", scratch / "series.npz", FEW_SERIES)}
    python, reference = ENVIRONMENTS / "particles/bin/python", np.load(scratch / "series.npz")["reference"]
    if not (python.parents[1] / "installed").exists():
        venv.create(python.parents[1], with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "numpy<2", "particles==0.4"], check=True)
        (python.parents[1] / "installed").touch()
    for count in PARTICLE_BUDGETS:
        cost = measured(python, PEERS / "bootstrap.py", scratch / "series.npz", str(count), scratch / "found.json")
        found = json.loads((scratch / "found.json").read_text())
        error = float(np.sqrt(np.mean((np.array(found["log_likelihood"]) - reference) ** 2)))
        row = {"seconds": found["seconds"], "rms_error": error, "peak_gigabytes": cost["peak_gigabytes"]}
        rows[f"particles, {count:,}"] = row | {
            "time_over_ours": row["seconds"] / rows["guided, 25 particles"]["seconds"]
        }
        if error < 1:
            break
    return rows


def msm(scratch: Path) -> Figures:
    """Both cav models from the same starting values, with intervals, reading included and imports aside."""
    rows = {}
    for model in ("panel", "hidden"):
        cost = measured("Rscript", PEERS / "cav.R", DATA / "cav/cav.csv", model, scratch / "found.txt")
        seconds, deviance = map(float, (scratch / "found.txt").read_text().split())
        rows[f"{model}, msm"] = {"seconds": seconds, "deviance": deviance, "peak_gigabytes": cost["peak_gigabytes"]}
        ours = apart(_call, "cav", model, scratch)
        rows[f"{model}, exact"] = ours | {"time_over_msm": ours["seconds"] / seconds}
    return rows


def _call(name: str, *arguments: object) -> Figures:
    import app  # noqa: F401  # before torch, as in the commands
    from benchmarks import contenders  # only here, so that no peer's peak memory counts torch

    return getattr(contenders, name)(*arguments)


if __name__ == "__main__":
    run_parts("speed", __doc__, {part.__name__: part for part in (gibbs, particles, msm)})
