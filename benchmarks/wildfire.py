"""The figures of docs/wildfires.md: python -m benchmarks.wildfire NAME [WEEKS.npz] [--runs FOLDER]

Each prints its result and writes it to benchmarks/results/wildfire.json.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from app.config.load import load_config
from app.fit import fit
from app.infer import infer
from benchmarks.common import RESULTS, measured_run, metrics_of, store

QUIET = ["wandb.mode=disabled", "fire.pictures=0", "training.evaluate_every=0"]
# Plain wake-sleep, scored by particles. Every method gets the same batches, optimizer steps, particles and networks.
EQUAL_BUDGET = [
    "fire={forecast: particles, samples: 8, temperatures: [0.25, 0.5, 1.0]}",
    "fire.model.forecast_weight=0",
    "inference.particles=8",
    "training={rounds: 12, warmup: 36}",
    "training.sleep={batches: 3, batch_size: 2, reuse: 4, times: 2, learning_rate: 0.01}",
    "training.wake={batches: 5, batch_size: 2, reuse: 2, times: 4, particles: 2}",
]
METHODS: dict[str, list[str]] = {
    name: [f"inference.method={name}", "inference.guide=false"]
    for name in ("twistnet-kl", "twistnet-dre", "nasx", "nasmc")
} | {"twistnet-kl with the guide": []}


def skill(data: list[str], folder: Path) -> dict[str, Any]:
    """The default fit, as a whole process. The scores come from the first run of SMC, so it makes no others."""
    settings = [*data, "wandb.mode=offline", "fire.runs=1"]
    return measured_run("fit", "wildfire", folder / "fit", *settings) | _metrics(folder / "fit")


def particles(data: list[str], folder: Path) -> dict[str, Any]:
    """The fit that `skill` left in the same folder, scored by particles."""
    settings = [
        f"checkpoint={folder / 'fit/checkpoints/last.ckpt'}",
        "fire.forecast=particles",
        "inference.particles=8",
    ]
    config = load_config("wildfire", [*data, *QUIET, *settings, f"out={folder / 'particles'}"])
    return _metrics(infer(config), baselines=False)


def methods(data: list[str], folder: Path) -> dict[str, Any]:
    return {
        name: _metrics(_fit(folder / name, *data, *EQUAL_BUDGET, *settings), baselines=False)
        for name, settings in METHODS.items()
    }


def recovery(data: list[str], folder: Path) -> dict[str, Any]:
    """The default model on simulated fires, where band 0 has the given effect and band 1 has none."""
    small = ["data.fire={crop: 16, days: 5, simulated_fires: 96}", "inference.step=0.25", "training.rounds=5"]
    found = {}
    for effect in (-1.0, 0.0, 1.0):
        metrics = _metrics(_fit(folder / f"effect{effect}", *small, f"data.fire.simulated_effect={effect}"))
        found[f"true effect {effect:g}"] = {name: value for name, value in metrics.items() if "effect/" in name}
    return found


def _fit(out: Path, *settings: str) -> Path:
    return fit(load_config("wildfire", [*QUIET, *settings, f"out={out}"]))


def _metrics(folder: Path, baselines: bool = True) -> dict[str, float]:
    return {name: value for name, value in metrics_of(folder).items() if baselines or name.count("/") < 2}


def main() -> None:
    jobs = {job.__name__: job for job in (skill, particles, methods, recovery)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=jobs)
    parser.add_argument("weeks", nargs="?", help="prepared weeks; default: simulated fires")
    parser.add_argument("--runs", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    data = ["data.kind=weeks", *([f"data.path={arguments.weeks}"] if arguments.weeks else [])]
    with tempfile.TemporaryDirectory() as scratch:
        result = jobs[arguments.name](data, arguments.runs or Path(scratch))
    store(RESULTS / "wildfire.json", arguments.name, result)


if __name__ == "__main__":
    main()
