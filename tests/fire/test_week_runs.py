import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from app import check, fit, infer, simulate
from app.fire.paper.tasks import Forecaster, smooth
from app.fire.scores import TASKS, score_task
from app.inference.posterior import GroupPosterior
from app.model.base import Model
from tests.helpers.fires import TINY_UTAE, random_week
from tests.helpers.processes import LIGHT, stored

QUIET = [
    "wandb.mode=disabled",
    "output.report=false",
    "fire={pictures: 0, runs: 2}",
    "trainer.accelerator=cpu",
    "trainer.enable_progress_bar=false",
]
SHORT = ["training.rounds=1", "training.warmup=1", "training.wake.batches=1", "training.wake.batch_size=2"]
SMALL = ["data.fire.crop=8", "data.fire.days=3", "data.fire.simulated_fires=6"]


def run(command, out, *settings, config="wildfire"):
    assert command.main(["--config", str(config), f"out={out}", *QUIET, *settings]) == 0
    return json.loads((out / "metrics.json").read_text()) if command is not simulate else None


@pytest.fixture(scope="module")
def weeks_file(tmp_path_factory):
    """Four located weeks. Band 1 is missing everywhere, and one day is unobserved."""
    weeks, path = [random_week(seed, days=3) for seed in range(4)], tmp_path_factory.mktemp("data") / "weeks.npz"
    fire, bands = np.stack([week.fire for week in weeks]), 50 + 9 * np.stack([week.covariates for week in weeks])
    fire[0, 1], bands[:, :, 1] = -1, np.nan
    place = {"latitude": [60.0, 61, 62, 63], "longitude": [-150.0] * 4, "start": ["2022-06-30"] * 4}
    np.savez(path, fire=fire, covariates=bands, split=["train", "train", "test", "test"], **place)
    return path


@pytest.fixture(
    scope="module", params=[[*LIGHT, *SHORT], ["training.rounds=3", "output.effort=0.05"]], ids=["paper", "auto"]
)
def fitted(weeks_file, tmp_path_factory, request):
    out = tmp_path_factory.mktemp("fit") / "run"
    run(
        fit,
        out,
        f"data.path={weeks_file}",
        *request.param,
        "fire.model.width=5",
        "fire.pictures=1",
        "output.report=true",
    )
    return out


def test_a_fit_scores_its_own_maps_and_draws_them(fitted, weeks_file):
    metrics, maps = json.loads((fitted / "metrics.json").read_text()), np.load(fitted / "maps.npz")
    for task in TASKS:
        assert score_task(task, maps[task], np.load(weeks_file)["fire"][2:]).items() <= metrics.items()
    assert {"persistence/gap/ap", "logistic/next_day/bce_se", "effect/band1", "seconds"} <= metrics.keys()
    assert (metrics["simulated"], metrics["held_out"]) == (0, 1)
    marginals = pd.read_csv(fitted / "marginals.csv").set_index(["series", "node", "time"])
    assert marginals.loc[("week_3", "r1c4", 2), "active"] == pytest.approx(maps["active"][1, 2, 1, 4], abs=1e-6)
    assert sorted(path.suffix for path in (fitted / "pictures").iterdir()) == [".gif", ".png"]
    (animation,) = fitted.glob("pictures/*.gif")
    assert Image.open(animation).n_frames == 13 and "data:image/gif" in (fitted / "report.html").read_text()


def test_infer_takes_the_model_from_the_checkpoint_and_writes_geotiffs(fitted, weeks_file, tmp_path):
    rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
    run(infer, tmp_path, f"data.path={weeks_file}", f"checkpoint={fitted}/checkpoints/last.ckpt")
    assert (tmp_path / "parameters.csv").read_text() == (fitted / "parameters.csv").read_text()
    with rasterio.open(tmp_path / "maps" / "week_3_next_day.tif") as file:
        assert np.array_equal(file.read(), np.load(tmp_path / "maps.npz")["next_day"][1], equal_nan=True)
        assert file.descriptions == ("2022-06-30", "2022-07-01", "2022-07-02") and file.res == (375, 375)
        to_degrees = pyproj.Transformer.from_crs(file.crs.to_wkt(), "EPSG:4326")
        assert to_degrees.transform(*file.xy(2, 3, offset="ul"))[1] == pytest.approx(-150)
        assert to_degrees.transform(*file.xy(2, 3))[0] == pytest.approx(63, abs=1e-5)


def test_simulate_draws_weeks_that_fit_reads(fitted, weeks_file, tmp_path, capsys):
    run(simulate, tmp_path / "drawn", f"data.path={weeks_file}", f"checkpoint={fitted}/checkpoints/last.ckpt")
    source, drawn = np.load(weeks_file), np.load(tmp_path / "drawn" / "weeks.npz")
    states = np.load(tmp_path / "drawn" / "truth.npz")["states"]
    assert np.allclose(drawn["covariates"], source["covariates"], equal_nan=True)
    assert (drawn["fire"][:, 0] == source["fire"][:, 0]).all() and (drawn["fire"][0, 1] == -1).all()
    assert (drawn["fire"] != source["fire"]).any() and (states[drawn["fire"] == 1] == 1).mean() > 0.9
    assert check.main(["--config", str(tmp_path / "drawn" / "fit.yaml")]) == 0
    assert "2 to fit on, and 2 to report on" in capsys.readouterr().out


TINY_PAPER = [
    *(f"fire.model.{key}={value}" for key, value in TINY_UTAE.items()),
    "network={width: 4, table_width: 4, aggregator_width: 6}",
    "inference={particles: 2, step: 0.5}",
    "fire.samples=2",
    "training.sleep={batches: 1, reuse: 1, batch_size: 2, steps: [0.25, 0.4]}",
    "training.wake={reuse: 1, particles: 2, steps: [0.45]}",
]


@pytest.mark.parametrize("method", ["twistnet-dre", "nasx", "nasmc"])
def test_the_papers_other_methods_train_and_forecast(method, tmp_path):
    coarse = ["inference.step=1", "training={warmup: 0, sleep: {steps: [1]}, wake: {steps: [1]}}"]
    settings = [*SMALL, *SHORT, *TINY_PAPER, *coarse, "fire.temperatures=[]", f"inference.method={method}"]
    metrics = run(fit, tmp_path, *settings, config="paper/wildfire")
    assert all(metrics[f"{task}/bce"] > 0 for task in TASKS)


def test_the_papers_config_at_a_tiny_size(tmp_path, monkeypatch):
    steps, tried, batch, scores = set(), {}, Model.batch, Forecaster.scores

    def spy_batch(self, groups, step=None, **named):
        steps.update([step] if step else [])
        return batch(self, groups, step or np.inf, **named)

    def spy_scores(self, task, weeks):
        found = scores(self, task, weeks)
        tried[self.method.temperature] = found["reconstruction/bce"]
        return found

    monkeypatch.setattr(Model, "batch", spy_batch)
    monkeypatch.setattr(Forecaster, "scores", spy_scores)
    settings = [*SMALL, *SHORT, *TINY_PAPER, "training.warmup=3", "fire.temperatures=[0.1, 0.5]"]
    metrics = run(fit, tmp_path, *settings, config="paper/wildfire")
    assert steps == {0.25, 0.4, 0.45, 0.5} and tried.keys() == {0.1, 0.5}
    assert metrics["temperature"] == min(tried, key=tried.get) and metrics["simulated"] == 1
    assert all(metrics[f"{task}/bce"] > 0 for task in TASKS)


@pytest.mark.parametrize(
    "settings",
    [
        [*LIGHT, "inference={method: guided, step: 0.25}", "training={rounds: 8, wake: {batch_size: 8, times: 0}}"],
        ["data.fire={simulated_fires: 40, test_share: 0.05}", "training.rounds=30", "output.effort=0.05"],
    ],
    ids=["paper", "auto"],
)
def test_the_effect_of_a_covariate_is_recovered(settings, tmp_path):
    data = "data.fire={crop: 16, days: 5, simulated_effect: -1, simulated_fires: 96}"
    metrics = run(fit, tmp_path, data, "training.evaluate_every=0", *settings)
    assert metrics["effect/band0"] == pytest.approx(-1, abs=0.25)
    assert metrics["effect/band1"] == pytest.approx(0, abs=0.25)


def test_a_round_on_the_real_geotiffs(shared_data, tmp_path):
    pytest.importorskip("rasterio")
    data = ["data.kind=wildfirespreadts", f"data.path={shared_data}/fire/wildfirespreadts", "data.fire.cache=false"]
    data += [f"data.fire={{days: 4, bands: {list(range(22))}}}"]
    metrics = run(fit, tmp_path, *data, *SHORT, "output.effort=0.05")
    assert metrics["held_out"] == 0 and metrics["reconstruction/ap"] > 0.5 and "effect/band40" in metrics
    assert stored(tmp_path)["state_dict"]["model.network.linear"].shape == (4, 84)  # two winds and the aspect steer
    assert len(list(tmp_path.glob("maps/*.tif"))) == 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.states=[S,I]"], "takes its model from fire.model"),
        (["fire.model.networks=utae", "fire.model.heads=5"], "5 heads must divide"),
        (["inference.sweeps=2"], "has no Gibbs sweeps"),
        (["inference.method=exact"], "exact"),
    ],
)
def test_bad_settings_are_refused(settings, message, tmp_path, capsys):
    assert fit.main(["--config", "wildfire", f"out={tmp_path}/run", *SMALL, *QUIET, *LIGHT, *settings]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_checkpoint_refuses_other_bands(fitted, tmp_path, capsys):
    settings = [f"out={tmp_path}/run", f"checkpoint={fitted}/checkpoints/last.ckpt", "data.fire.covariates=false"]
    assert infer.main(["--config", "wildfire", *SMALL, *QUIET, *settings]) == 2
    assert "fitted on 2" in capsys.readouterr().err


def test_hidden_states_are_means_over_runs_and_collapsed_paths_are_named():
    random, chance = np.random.default_rng(0), np.linspace(0, 1, 2000)

    def run_of(paths):
        burned = (random.random((paths, 2000)) < chance).mean(0)
        return [GroupPosterior(None, np.stack([1 - burned, 0 * burned, burned], -1)[None], 0.0, particles=8)]

    collapsed, other, sound = (smooth(run_of(paths), partial(run_of, paths), 16) for paths in (1, 1, 8))
    assert (collapsed.paths, sound.paths) == pytest.approx((1, 8), rel=0.05)
    assert "collapsed" in collapsed.warnings[0] and not sound.warnings
    first, second = (each.posteriors[0].marginals[0, :, 2] for each in (collapsed, other))
    assert np.abs(first - chance).mean() < 0.1
    assert (np.abs(first - second) > 0.3).sum() / first.sum() == pytest.approx(collapsed.unsettled, rel=0.4)
