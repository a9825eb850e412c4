"""The run of `simulate` on fires: weeks drawn from the model, in a file that `fit` reads."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float

from app.config.load import dump_config
from app.config.schema import Config
from app.fire.grid import passes
from app.fire.method import DEFAULT_STEP
from app.model.batch import make_batch
from app.model.fire_week import FireWeek
from app.model.paths import redraw_results, sample_paths
from app.reports.page import write_report
from app.reports.sections import fire_simulation_findings
from app.reports.tables import write_parameters
from app.runs.fire import FireProblem
from app.runs.folder import writing_run
from app.seeding import NETWORKS, SIMULATION, make_generator, stream_seed
from app.training.checkpoints import Checkpoint
from datamodules.fire.load import Standardisation
from datamodules.fire.options import FireDataOptions
from datamodules.options import DataOptions


def simulate_fires(config: Config, checkpoint: Checkpoint | None, folder: Path) -> None:
    """One week for each week of the data, with its covariates and its gaps, and its first day if the model takes it."""
    torch.manual_seed(stream_seed(NETWORKS, config.seed))
    problem = FireProblem(config, checkpoint)
    data, system, generator = problem.data.weeks, problem.system, make_generator("cpu", SIMULATION, config.seed)
    weeks = data.train + data.test if data.held_out else data.train
    fires, states = [], []
    for week in weeks:
        design = make_batch([week.group()], config.inference.step or DEFAULT_STEP, system.rates.longest_chain)
        path = sample_paths(system, design, 1, generator)[..., 0]
        fires.append(system.grid.results(redraw_results(system, design, path, generator))[:, 0].numpy())
        states.append(system.grid.images(path[:, passes(design)])[:, 0].numpy())
    arrays = {"fire": np.stack(fires), "name": np.array([f"simulated_from_{week.name}" for week in weeks])}
    if data.held_out:
        arrays["split"] = np.repeat(["train", "test"], [len(data.train), len(data.test)])
    if system.grid.bands:
        arrays["covariates"] = np.stack([_own_scale(week, data.standardisation) for week in weeks])
    source = DataOptions(
        kind="weeks", path="weeks.npz", fire=FireDataOptions(split="auto" if data.held_out else "none")
    )
    with writing_run(folder, replace(config, out=None)):
        np.savez_compressed(folder / "weeks.npz", allow_pickle=False, **arrays)
        np.savez_compressed(folder / "truth.npz", states=np.stack(states))
        write_parameters(system.values(), folder / "parameters.csv")
        if config.output.report:
            write_report(folder, "simulate", system.values(), fire_simulation_findings(arrays["fire"]))
        refit = replace(config, data=source, out=None, checkpoint=None)
        (folder / "fit.yaml").write_text(dump_config(refit), encoding="utf-8")
    model = "an UNTRAINED model (set checkpoint= for a fitted one)" if checkpoint is None else config.checkpoint
    print(f"Drew {len(weeks)} fire weeks from {model}. To fit them:")
    print(f"  python -m app.fit --config {folder / 'fit.yaml'}")


def _own_scale(week: FireWeek, scale: Standardisation) -> Float[np.ndarray, "day band row column"]:
    assert week.covariates is not None
    values, missing = np.split(week.covariates, 2, axis=1)
    mean, deviation = (np.array(scale[key], np.float32)[:, None, None] for key in ("mean", "deviation"))
    return np.where(missing > 0, np.nan, values * deviation + mean)
