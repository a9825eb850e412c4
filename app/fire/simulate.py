"""The run of `simulate` on fires: a new week or whole fire for each real one, in a file that `fit` reads."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from app.common.seeding import SIMULATION, make_generator, stream_seed
from app.common.text import counted, listing
from app.config.data import DataOptions
from app.config.fire import FireDataOptions
from app.config.load import dump_config
from app.config.terminal import tell
from app.fire.problem import HotSpotProblem
from app.fire.simulation import draw_like, hot_spot_table, reaches_edge
from app.fire.week_problem import WeekProblem
from app.reports.charts import Section
from app.reports.page import ReportContent, write_report
from app.reports.tables import write_csv, write_parameters
from app.training.problem import Problem
from datamodules.fire.common import CELL_KM, date_of
from datamodules.fire.geotiff import write_geotiff


def simulate_fires(problem: Problem, folder: Path, writing: AbstractContextManager) -> None:
    """Everything is drawn before `writing` is entered, so that a refusal leaves no files."""
    if isinstance(problem, HotSpotProblem):
        _whole_fires(problem, folder, writing)
    elif isinstance(problem, WeekProblem):
        _weeks(problem, folder, writing)


def _weeks(problem: WeekProblem, folder: Path, writing: AbstractContextManager) -> None:
    """Each has its real week's covariates and gaps, and its first day if the model takes that as given."""
    data = problem.data
    generator = make_generator("cpu", SIMULATION, problem.config.seed)
    weeks = data.train + data.test if data.held_out else data.train
    fires, states = zip(*(problem.redraw(week, generator) for week in weeks), strict=True)
    arrays: dict = {"fire": fires, "name": [f"simulated_from_{week.name}" for week in weeks]}
    if data.held_out:
        arrays["split"] = ["train"] * len(data.train) + ["test"] * len(data.test)
    if weeks[0].covariates is not None:  # on their own scale
        values, missing = np.split(np.array([week.covariates for week in weeks]), 2, axis=2)
        scale = data.standardisation
        mean, deviation = np.array([scale["mean"], scale["deviation"]], np.float32)[..., None, None]
        arrays["covariates"] = np.where(missing, np.nan, values * deviation + mean)
    rows = [(week.name, (week.fire == 1).sum(), (fire == 1).sum()) for week, fire in zip(weeks, fires, strict=True)]
    content = ReportContent(
        sections=[Section("Simulated fires", header=("week", "real detections", "simulated"), rows=rows)]
    )
    if not problem.trained:
        content.warnings.append("The weeks are from an UNTRAINED model. Set checkpoint= for a fitted one.")
    split = FireDataOptions(split="auto" if data.held_out else "none")
    with writing:
        np.savez_compressed(folder / "weeks.npz", **arrays)
        np.savez_compressed(folder / "truth.npz", states=states)
        _finish(problem, DataOptions(kind="weeks", path="weeks.npz", fire=split), content, folder)


def _whole_fires(problem: HotSpotProblem, folder: Path, writing: AbstractContextManager) -> None:
    """Each has its real fire's grid, passes and covariates."""
    data = problem.config.data
    rng = np.random.default_rng(stream_seed(SIMULATION, problem.config.seed))
    drawn = []
    for real in problem.fires():
        fire, times = draw_like(problem.model.fuelled(real), problem.model.law, data.fire.min_cells, rng)
        drawn.append((real, replace(fire, fuel=None), times[:, 0].reshape(fire.shape)))
    problem.notes += problem.covariates.notes()
    header = "fire", "real hot spots", "simulated", "ignited km²"
    rows = [
        (real.name, len(real.spots), len(fire.spots), CELL_KM**2 * np.isfinite(ignition).sum())
        for real, fire, ignition in drawn
    ]
    content = ReportContent(sections=[Section("Simulated fires", header=header, rows=rows)])
    if cramped := [real.name for real, _, ignition in drawn if reaches_edge(ignition)]:
        content.warnings.append(
            f"These fires stop at the edge of their grid, which a fit would take for a stall: {listing(cramped, 5)}. "
            "Raise data.fire.margin."
        )
    chosen = replace(data.fire, columns={}, satellite="auto", bounds=[], max_fires=None, perimeters=None)
    with writing:
        write_csv(
            pd.concat(hot_spot_table(fire, problem.file.satellites) for _, fire, _ in drawn), folder / "hot_spots.csv"
        )
        for _, fire, ignition in drawn:
            days = np.where(ignition < np.inf, ignition - fire.midnight(fire.first_day), np.nan)
            unit = f"days since {date_of(fire.first_day)} 00:00 UTC"
            write_geotiff(fire, folder / "truth", "ignition", days[None], ["ignition"], unit)
        _finish(problem, replace(data, path="hot_spots.csv", encoding=None, fire=chosen), content, folder)


def _finish(problem: Problem, data: DataOptions, content: ReportContent, folder: Path) -> None:
    """The parameters, the report, and a config that fits the new `data`."""
    values = problem.model.values()
    write_parameters(values, folder / "parameters.csv")
    if problem.config.output.report:
        write_report(folder, "simulate", values, content, notes=problem.notes)
    refit = replace(problem.config, data=data, out=None, checkpoint=None)
    (folder / "fit.yaml").write_text(dump_config(refit), encoding="utf-8")
    tell(problem.notes, content.warnings)
    print(f"Drew {counted(len(content.sections[0].rows), 'fire')}. To fit them:")
    print(f"  python -m app.fit --config {folder / 'fit.yaml'}")
