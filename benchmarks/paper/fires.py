"""The paper's four methods in its two covariate regimes, on simulated fires, with its side-by-side figure."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from app.common.seeding import make_generator
from app.config.checkpoints import load_checkpoint
from app.fire.paper.problem import PaperProblem
from app.fire.paper.tasks import Forecaster
from app.fire.week_report import PALETTE
from app.runs.folder import CHECKPOINT
from app.runs.plan import restore_networks
from benchmarks import grid_cell
from benchmarks.common import metrics_of
from benchmarks.grid_spec import Case, Cell, Entry, Grid, cells_of
from benchmarks.paper.cost import largest_budget
from datamodules.fire.simulated import AGE, FALSE_ALARM, SMOOTHNESS, burn

METHODS = ("twistnet-kl", "twistnet-dre", "nasx", "nasmc")
REGIMES = {"week": "full-week covariates", "rolling": "past covariates only"}
TASKS = ("reconstruction", "prediction")
BATCHES, WARMUP = 40, 150  # the paper's
SPREAD, BURNOUT, DETECTION, TEST_SHARE = 0.5, 1.0, 0.7, 1 / 12
LIGHT = ["fire.model.networks=light", "network={width: 16, table_width: 16, aggregator_width: 16}"]  # for a CPU
COARSE = "inference.step=0.1"  # the longest of its training steps: at the paper's, scoring costs far more than training


@dataclass(frozen=True)
class Fires:
    out: Path
    results: Path
    shape: tuple[int, int, int]  # weeks, days, and cells along a side
    last: list[str]  # settings that overrule all others

    def run(self, hours: float) -> None:
        if not (self.out / "weeks.npz").exists():
            self.out.mkdir(parents=True, exist_ok=True)
            simulate(*self.shape, self.out / "weeks.npz")
        cells = self._cells(largest_budget(self._cells, BATCHES, hours, self.out / "fires.json"))
        for cell in cells:
            grid_cell.run(cell)
        (folder := self.results / "fires").mkdir(parents=True, exist_ok=True)
        (folder / "tables.md").write_text(_table(cells), "utf-8")
        _draw(cells, folder / "side_by_side.png")

    def _cells(self, budget: int) -> list[Cell]:
        settings = ["data.kind=weeks", f"data.path={self.out.resolve() / 'weeks.npz'}", *LIGHT, COARSE]
        settings += ["fire={pictures: 0, runs: 1}", f"training.warmup={math.ceil(WARMUP * budget / BATCHES)}"]
        settings += [f"training.{phase}.batches={budget}" for phase in ("sleep", "wake")]
        cases = {name: Case(settings=[f"fire.model.covariates={name}"]) for name in REGIMES}
        methods = {name: Entry([f"inference.method={name}", *self.last]) for name in METHODS}
        return cells_of(Grid("fit", "paper/wildfire", settings, cases, methods), self.out / "fires")


def simulate(weeks: int, days: int, size: int, path: Path) -> None:
    """Band 0 drives the spread. Band 1 shows each day's scar through noise, as reflectance does, so later days tell."""
    random, times, fires, covariates = np.random.default_rng(0), AGE + np.arange(days)[:, None, None], [], []
    for _ in range(weeks):
        fuel = gaussian_filter(random.normal(size=(size, size)), SMOOTHNESS, mode="wrap")
        fuel = (fuel - fuel.mean()) / fuel.std()
        lit, out = burn(SPREAD * np.exp(fuel), BURNOUT, random)
        chance = np.where((lit <= times) & (times < out), DETECTION, FALSE_ALARM)
        fires.append(random.random(chance.shape) < chance)
        covariates.append(np.stack(np.broadcast_arrays(fuel, (lit <= times) + random.normal(size=chance.shape)), 1))
    held = max(2, round(weeks * TEST_SHARE))  # a standard error needs two
    split = np.where(np.arange(weeks) < held, "test", "train")
    np.savez(path, fire=np.array(fires, np.int8), covariates=np.array(covariates, np.float32), split=split)


def _table(cells: list[Cell]) -> str:
    scores = {(cell.method, cell.case): metrics_of(cell.folder) for cell in cells}
    columns = [(regime, task) for regime in REGIMES for task in TASKS]
    rows = [["method", *(f"{REGIMES[regime]}: {task}" for regime, task in columns)], ["---"] * (1 + len(columns))]
    for method in METHODS:
        found = [
            (scores[method, regime][f"{task}/bce"], scores[method, regime][f"{task}/bce_se"])
            for regime, task in columns
        ]
        rows.append([method, *(f"{mean:.4f} ± {2 * error:.4f}" for mean, error in found)])
    preface = "# Simulated fires\n\nBinary cross-entropy, ± 2 standard errors over the test weeks. One seed.\n\n"
    return preface + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _draw(cells: list[Cell], path: Path) -> None:
    """The detections of the first test week, over one posterior draw of each method."""
    figure = Figure(figsize=(17, 6.5), layout="constrained")
    for part, regime in zip(figure.subfigures(1, len(REGIMES), squeeze=False)[0], REGIMES, strict=True):
        drawn = [_sampled(cell) for cell in cells if cell.case == regime]
        rows = {"detections": PALETTE[drawn[0][0]]}
        rows |= {name: PALETTE[states] for name, (_, states) in zip(METHODS, drawn, strict=True)}
        panels = part.subplots(len(rows), len(drawn[0][0]), subplot_kw={"xticks": [], "yticks": []})
        for row, (label, images) in zip(panels, rows.items(), strict=True):
            row[0].set_ylabel(label)
            for panel, image in zip(row, images, strict=True):
                panel.imshow(image)
        for day, panel in enumerate(panels[0], 1):
            panel.set_title(f"day {day}")
        part.suptitle(f"{REGIMES[regime]} (SIMULATED; orange: active, grey: burned)")
    figure.savefig(path, dpi=80)


def _sampled(cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """The week's detections, and the states at its passes."""
    config, checkpoint = cell.config(), load_checkpoint(cell.folder / CHECKPOINT)
    config.inference.temperature = metrics_of(cell.folder)["temperature"]
    problem = PaperProblem(config, checkpoint)
    restore_networks(method := problem.build_method(), checkpoint, config)
    week = problem.data.test[0]
    times, states = Forecaster(problem.model, method, config, make_generator("cpu", 0)).posterior_path(week, 1.0)
    return week.fire, cast(np.ndarray, states[np.searchsorted(times, np.arange(len(week.fire)))])
