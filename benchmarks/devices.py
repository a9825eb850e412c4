"""Count the operations that a fit launches on a GPU, on the stand-in device. It takes a few minutes."""

from collections import Counter
from pathlib import Path

from app.config.load import load_config
from app.fit import fit
from benchmarks.common import Figures, metrics_of, run_parts
from benchmarks.stand_in import stand_in

FORCED = ["trainer={accelerator: gpu, enable_progress_bar: false}", "wandb.mode=disabled"]
PARTS = {
    "compute_guide": "guide",
    "run_smc": "smc",
    "sample_paths": "simulation",
    "_descend": "losses and optimizers",
    "_climb": "search",
}


def main_job(scratch: Path) -> Figures:
    """conf/sirs.yaml. Its Gibbs sweeps run on the CPU wherever the model lives, and are no part of the count."""
    with stand_in(by_place=True) as device:
        folder = fit(load_config("sirs", [*FORCED, f"out={scratch / 'run'}"]))
    parts = Counter[str]()
    for (_, place), count in device.places.items():
        parts[next((PARTS[name] for name in place.split("/") if name in PARTS), "other")] += count
    scores = {name: metrics_of(folder)[name] for name in ("rpe", "brier", "log_likelihood")}
    return {"operations": device.total, **device.counts, "by_part": dict(parts.most_common()), **scores}


if __name__ == "__main__":
    run_parts("devices", __doc__, {"main_job": main_job})
