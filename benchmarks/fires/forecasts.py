"""Forecasts of fires that the weights never saw, beside logistic regressions on the earlier days."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.special import expit

from app import api
from app.config.data import DataOptions
from app.config.load import load_config
from app.fire.baselines import BASELINES, SKILL_TASKS, baseline_maps, blurred_logs, fit_logistic
from app.fire.fire import Fire
from app.fire.forecast import next_day_scores, next_day_table
from app.fire.scores import log_loss, pooled_ratio, score_cells, task_queries
from benchmarks.common import DATA, Figures
from benchmarks.fires.mapped import FOLDER, bundled, mean_and_error
from datamodules.fire.load import load_weeks
from datamodules.fire.perimeters import read_perimeters
from datamodules.fire.selection import FEED_DAYS, cut_events, sample, split
from datamodules.fire.whole import HotSpotFile

DETECTIONS = DATA / "fire/detections"
# Those of the bundled fit, so that the same fires are held out.
HMS = "data.fire={bounds: [-170, 25, -50, 75], min_cells: 80, max_fires: 200, test_share: 0.3, train_days: 21}"


def records(source: str) -> list[Fire]:
    if source == "firms":
        options = load_config("fires", ["data.fire={min_cells: 80, max_fires: 40}"]).data.fire
        file = HotSpotFile(DETECTIONS / "firms_7day_feed.csv.gz", options)
        return [file.fire(event, 21) for event in sample(file.events, options, 0, [])]
    options = load_config("fires", [HMS]).data.fire
    file = HotSpotFile(DETECTIONS / "hms_2021-12_2022-07.csv.gz", options)
    events = split(file.events, read_perimeters(FOLDER / "perimeters.geojson", []), options, 0, [])[1]
    if source == "hms_cut":
        return [file.fire(event, FEED_DAYS) for event in cut_events(file, events, 40, 0)]
    return [file.fire(event, options.train_days) for event in events]


def earlier_days(fire: Fire, day: int) -> np.ndarray:
    """[row, column, input]: a constant, and the last two days and all earlier ones, plain and blurred."""
    ever = np.any([fire.touched(earlier) for earlier in range(fire.first_day, day)], axis=0)
    maps = [np.ones(fire.shape)]
    for touched in (fire.touched(day - 1), fire.touched(day - 2), ever):
        maps += [touched, *blurred_logs(touched)]
    return np.dstack(maps)


def next_day(source: str, scratch: Path, reach: int = 16) -> Figures:
    """The regression is fitted to the other half of these very fires. Both are scored near the earlier hot spots."""
    model = bundled()
    rng = np.random.default_rng(0)
    rows, cells = [], []
    for fire in records(source):
        for row in next_day_table(model.fuelled(fire), model.law, rng):
            inputs = earlier_days(fire, row["day"])
            near = ndimage.maximum_filter(inputs[..., 11], 2 * reach + 1) > 0
            rows.append(row)
            cells.append((inputs[near].astype(np.float32), row["touched"][near], row["detection"][near]))
    owner = pd.factorize(np.array([row["fire"] for row in rows]))[0].repeat([len(each[1]) for each in cells])
    inputs, touched, ours = map(np.concatenate, zip(*cells, strict=True))
    logistic = np.empty(len(owner))
    for half in (0, 1):
        fitted = (owner % 2 != half) & (touched | (rng.random(len(owner)) < 0.05))
        slopes = fit_logistic(inputs[fitted], touched[fitted], np.where(touched[fitted], 1, 20), 1.0)
        logistic[owner % 2 == half] = expit(inputs[owner % 2 == half] @ slopes)
    figures = {name: value for name, value in next_day_scores(rows).items() if name.startswith("counts/")}
    figures |= score_cells("detection", owner, ours, touched) | score_cells("logistic", owner, logistic, touched)
    return figures | pooled_ratio("bce_less_logistic", owner, log_loss(ours, touched) - log_loss(logistic, touched))


def weeks(scratch: Path) -> Figures:
    """The default fit. Differences are paired by week."""
    path = DATA / "fire/weeks.npz"
    run = api.fit("wildfire", data={"path": path}, wandb={"mode": "disabled"}, out=scratch / "run")
    data = load_weeks(DataOptions(kind="weeks", path=str(path)), 0)
    train, test = (np.stack([week.fire for week in side]) for side in (data.train, data.test))
    figures: Figures = {name: value for name, value in run.metrics.items() if name.endswith(("/bce", "/ap"))}
    for task in SKILL_TASKS:
        days = [day for query in task_queries(task, test.shape[1]) for day in query.scored]
        ours = log_loss(np.load(run.folder / "maps.npz")[task][:, days], test[:, days] == 1)
        for name in BASELINES:
            excess = ours - log_loss(baseline_maps(name, task, train, test)[:, days], test[:, days] == 1)
            figures[f"{task}/bce less {name}"] = mean_and_error(excess.mean((1, 2, 3), where=test[:, days] >= 0))
    return figures
