"""The run of `simulate` on fires: weeks drawn from the model, in a file that `fit` reads."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float, Int

from app.common.seeding import NETWORKS, SIMULATION, make_generator, stream_seed
from app.config.checkpoints import Checkpoint
from app.config.data import DataOptions
from app.config.fire import FireDataOptions
from app.config.load import dump_config
from app.config.schema import Config
from app.fire.grid import passes
from app.fire.method import DEFAULT_STEP
from app.fire.problem import FireProblem
from app.model.paths import redraw_results, sample_paths
from app.reports.charts import Chart, Curve, Section, band, colour, embed_pixels
from app.reports.page import ReportContent, write_report
from app.reports.tables import write_parameters
from datamodules.fire.load import Standardisation
from datamodules.fire.week import FireWeek


def simulate_fires(
    config: Config, checkpoint: Checkpoint | None, folder: Path, writing: AbstractContextManager
) -> None:
    """One week for each week of the data, with its covariates and its gaps, and its first day if the model takes it."""
    torch.manual_seed(stream_seed(NETWORKS, config.seed))
    problem = FireProblem(config, checkpoint)
    data = problem.data.weeks
    model = problem.model
    generator = make_generator("cpu", SIMULATION, config.seed)
    weeks = data.train + data.test if data.held_out else data.train
    fires = []
    states = []
    for week in weeks:
        design = model.batch([week.group()], config.inference.step or DEFAULT_STEP, reports=True)
        path = sample_paths(model, design, 1, generator)[..., 0]
        fires.append(model.grid.results(redraw_results(model, design, path, generator))[:, 0].numpy())
        states.append(model.grid.images(path[:, passes(design)])[:, 0].numpy())
    arrays = {"fire": np.stack(fires), "name": np.array([f"simulated_from_{week.name}" for week in weeks])}
    if data.held_out:
        arrays["split"] = np.repeat(["train", "test"], [len(data.train), len(data.test)])
    if model.grid.bands:
        arrays["covariates"] = np.stack([_own_scale(week, data.standardisation) for week in weeks])
    source = DataOptions(
        kind="weeks", path="weeks.npz", fire=FireDataOptions(split="auto" if data.held_out else "none")
    )
    with writing:
        np.savez_compressed(folder / "weeks.npz", allow_pickle=False, **arrays)
        np.savez_compressed(folder / "truth.npz", states=np.stack(states))
        write_parameters(model.values(), folder / "parameters.csv")
        if config.output.report:
            write_report(folder, "simulate", model.values(), _findings(arrays["fire"]))
        refit = replace(config, data=source, out=None, checkpoint=None)
        (folder / "fit.yaml").write_text(dump_config(refit), encoding="utf-8")
    origin = "an UNTRAINED model (set checkpoint= for a fitted one)" if checkpoint is None else config.checkpoint
    print(f"Drew {len(weeks)} fire weeks from {origin}. To fit them:")
    print(f"  python -m app.fit --config {folder / 'fit.yaml'}")


def _own_scale(week: FireWeek, scale: Standardisation) -> Float[np.ndarray, "day band row column"]:
    assert week.covariates is not None
    values, missing = np.split(week.covariates, 2, axis=1)
    mean, deviation = (np.array(scale[key], np.float32)[:, None, None] for key in ("mean", "deviation"))
    return np.where(missing > 0, np.nan, values * deviation + mean)


def _findings(fires: Int[np.ndarray, "week day row column"]) -> ReportContent:
    counts = (fires == 1).sum((2, 3))
    days = np.arange(1.0, fires.shape[1] + 1)
    lower, middle, upper = np.quantile(counts, [0.05, 0.5, 0.95], axis=0)
    curves = [band(days, lower, upper, colour(1)), Curve("line", days, middle, colour(1))]
    chart = Chart("Cells with a detection", "day", curves, wide=True, from_zero=True)
    shown = np.argsort(-counts.sum(1), kind="stable")[:: max(1, len(fires) // 8)][:4]
    palette = np.array([(244, 241, 232), (232, 66, 12), (169, 196, 222)])  # -1 picks the last
    framed = np.pad(palette[fires[shown]], [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=255)
    zoom = max(1, 940 // (framed.shape[1] * framed.shape[3]))
    images = {
        f"Week {index + 1}, day by day": embed_pixels(np.hstack(week).repeat(zoom, 0).repeat(zoom, 1))
        for index, week in zip(shown, framed, strict=True)
    }
    text = f"The median of {len(fires)} weeks; the band holds 90%. Below, red is a detection and blue is unobserved."
    return ReportContent(sections=[Section("Simulated fires", text, [chart], images=images)])
