"""The in-memory library."""

import ast
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import WandbLogger
from scipy import linalg, stats
from torch_geometric.nn import GraphConv

import app
from app.inference.smc.sleep import Simulation
from tests.helpers.library import BARE, JUMPS, PATH, QUIET, SEEN, SIS, copies
from tests.helpers.models import assert_mean_is, generator

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, tmp_path, monkeypatch):
    source = (EXAMPLES / f"{name}.py").read_text()
    used = {node.attr for node in ast.walk(ast.parse(source)) if getattr(getattr(node, "value", 0), "id", 0) == "app"}
    assert len(source.splitlines()) < 40 and used <= set(app.__all__) and "from app" not in source
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def assert_unbiased(method, model, frame=SEEN, precision=0.03):
    exact = app.Exact().posterior(model, app.Study.from_frames(frame, PATH, model=model, start=0)).log_likelihood
    found = method.posterior(model, app.Study.from_frames(copies(frame, 100), PATH, model=model, start=0))
    assert_mean_is(np.exp([each.log_likelihood - exact for each in found]), 1.0, precision)


def test_the_example_of_a_twist(tmp_path, monkeypatch):
    names = example("own_twist", tmp_path, monkeypatch)
    assert names["posterior"].log_likelihood == pytest.approx(names["exact"].log_likelihood, abs=0.15)


def test_the_example_of_a_potential(tmp_path, monkeypatch):
    model, study, method = map(example("own_potential", tmp_path, monkeypatch).get, ("model", "study", "method"))
    exact = app.Exact().posterior(model, study).log_likelihood
    assert method.posterior(model, study).log_likelihood == pytest.approx(exact, abs=0.5)


def test_the_example_of_network_rates(tmp_path, monkeypatch):
    names = example("network_rates", tmp_path, monkeypatch)
    assert 0 < names["stopping"].stopped_epoch < 29
    assert names["after"]["test/brier"] < 0.9 * names["before"]["test/brier"]
    (logged,) = tmp_path.glob("runs/**/metrics.csv")
    assert {"wake/loss", "wake/ess", "val/brier", "val/cross_entropy", "val/ess"} <= set(pd.read_csv(logged))
    assert len(list(tmp_path.glob("runs/**/*.ckpt"))) == 1


def test_the_example_of_an_emission(tmp_path, monkeypatch):
    values = example("own_emission", tmp_path, monkeypatch)["model"].values()
    assert [values[f"celsius.means[{state}]"] for state in (0, 1)] == pytest.approx([36.8, 38.5], abs=0.08)
    assert values["onset"] == pytest.approx(-np.log(0.7) / 2, rel=0.35)


class Reading(app.Emission):
    def log_prob(self, values):
        return torch.distributions.Normal(torch.tensor([0.0, 0.1]), 0.05).log_prob(values[..., None])

    def sample(self, states, generator):
        return 0.1 * states + 0.05 * torch.randn(states.shape, generator=generator)


def test_a_numeric_emission_matches_its_closed_form_in_every_method():
    """The reading of -1 has a density of exp(-200), which is 0 as a float32; and -1 is no code for "none"."""
    model = app.Model(
        [0.7, 0.3], app.declare(states=["S", "I"], initial={"S": 1}, transitions=JUMPS[::2]).rates, {"y": Reading()}
    )
    frame = pd.DataFrame({"node": [0, 0, 0], "time": [0, 1, 2], "y": [0.08, np.nan, -1.0]})
    alone = app.Study.from_frames(frame, model=model)
    first, last = (stats.norm.pdf(np.float32(y), [0, 0.1], 0.05) for y in (0.08, -1))
    expected = np.log([0.7, 0.3] * first @ linalg.expm(2 * np.array([[-0.1, 0.1], [0.4, -0.4]])) @ last)
    for method in (app.Exact(), app.MeanField(step=0.01), app.SMC(app.Guide(), step=0.01, sweeps=0)):
        assert method.posterior(model, alone)[0].log_likelihood == pytest.approx(expected, abs=0.01)


class Counting(app.Twist):
    """No sum over the nodes, and with a weight to learn."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(-1.5))

    def log_value(self, model, batch, states, times):
        return self.weight * batch.graph.pool(states.float()).clamp(max=1)


class Hasty(app.TwistedProposal):
    def kernel(self, departure):
        usual = super().kernel(departure)
        return app.Kernel(usual.log_stay, usual.log_jump + 0.5)  # not normalised


def test_any_twist_or_proposal_leaves_the_likelihood_unbiased():
    model = app.declare(**SIS)
    assert_unbiased(app.SMC(Counting(), particles=2000, step=0.04), model, precision=0.05)
    assert_unbiased(app.SMC(app.Guide(), proposal=Hasty, particles=100, step=0.025, sweeps=0), model)


@pytest.mark.parametrize("kind", ["own", "encoder", "numeric"])
def test_sleep_trains_a_twist_of_ones_own(kind):
    torch.manual_seed(0)
    model, frame = app.declare(**SIS).requires_grad_(False), SEEN
    if kind == "numeric":
        model, frame = app.Model([0.7, 0.3], model.rates, {"y": Reading()}), SEEN.assign(y=0.1)
    study = app.Study.from_frames(copies(frame, 20), PATH, model=model, start=0)
    twist = Counting() if kind == "own" else app.TwistNet(model, study, guide=False, encoder=GraphConv, width=8)
    sleep = {"batches": 3, "learning_rate": 0.05, "times": 0}
    module = app.WakeSleep(model, app.SMC(twist, step=0.25), {"warmup": 0, "sleep": sleep})

    def loss():
        batch = model.batch(study.train * 20, 0.25)
        return Simulation(module.method, model, batch, generator()).loss(slice(0, batch.num_steps), 1).item()

    before = loss()  # on the same simulated data both times
    Trainer(max_epochs=5, limit_val_batches=0, **BARE).fit(module, datamodule=app.StudyDataModule(study))
    assert loss() < before - 0.02
    assert model.values()["spread"] == pytest.approx(0.8)


def test_a_trainers_own_checkpoint_resumes_the_fit_exactly(tmp_path):
    def fit(epochs, **more):
        torch.manual_seed(0)
        model, data = app.declare("sirs"), app.SirsDataModule(4, degree=2, train_series=5, test_series=2, end=2)
        twist = app.TwistNet(model, data.study, width=4)
        training = {"rounds": 5, "sleep": {"batch_size": 2}}
        module = app.WakeSleep(model, app.SMC(twist, step=0.25, particles=4), training)
        saving = ModelCheckpoint(tmp_path / str(epochs), monitor="val/brier", save_top_k=-1)
        trainer = Trainer(max_epochs=epochs, callbacks=[saving], logger=False, **QUIET)
        trainer.fit(module, datamodule=data, **more)
        return model.values(), trainer.validate(module, datamodule=data, verbose=False)[0]

    unbroken, scores = fit(2)
    assert {"val/rpe", "val/brier", "val/cross_entropy", "val/ess", "val/log_likelihood"} == scores.keys()
    assert fit(1)[0] != unbroken
    assert fit(2, ckpt_path=next((tmp_path / "1").iterdir()))[0] == unbroken


def test_a_users_wandb_logger_gets_the_figures(tmp_path):
    import wandb

    settings = wandb.Settings(x_disable_stats=True, x_disable_meta=True, x_disable_machine_info=True, silent=True)
    logger, model = WandbLogger(save_dir=tmp_path, offline=True, settings=settings), app.declare(**SIS)
    data = app.PanelDataModule(model, observations=copies(SEEN, 5), edges=PATH, start=0, validation=0.2)
    Trainer(max_epochs=1, **BARE | {"logger": logger}).fit(app.WakeSleep(model, app.Exact()), datamodule=data)
    summary = dict(logger.experiment.summary)
    logger.experiment.finish()
    assert summary["parameters/spread"] == pytest.approx(model.values()["spread"]) and "val/log_likelihood" in summary
    assert len(data.study.train) == 4


def test_a_term_acts_only_between_its_start_and_end():
    window = {"jump": "S -> I", "rate": 0.5, "start": 0.5, "end": 1.25}
    model = app.declare(states=["S", "I"], initial={"S": 1}, transitions=[window])
    frame = pd.DataFrame({"node": ["a", "b", "b"], "time": [1, 0.25, 3], "state": list("SSI")})
    expected = -0.25 + np.log(1 - np.exp(-0.375))
    for method in (app.Exact(), app.MeanField(), app.SMC(app.Guide())):
        found = method.posterior(model, app.Study.from_frames(frame, model=model, start=0))
        assert found.log_likelihood == pytest.approx(expected, abs=1e-5)
    spreading = app.declare(**SIS | {"transitions": [JUMPS[0], JUMPS[1] | {"start": 1.5}, JUMPS[2] | {"end": 1.8}]})
    assert_unbiased(app.SMC(app.Guide(), step=0.01, sweeps=0), spreading)


def test_a_study_is_refused_by_a_model_with_other_labels():
    study = app.Study.from_frames(SEEN, PATH, model=app.declare(**SIS))
    with pytest.raises(app.InputError, match="other columns or labels"):
        app.Exact().posterior(app.declare(**SIS | {"states": ["I", "S"]}), study)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: app.Guide(-1), "iterations must be above 0"),
        (lambda: app.SMC(resample_below=4), "a share"),
        (lambda: app.Exact().posterior(app.declare(**SIS), SEEN), "Study.from_frames"),
    ],
)
def test_a_wrong_argument_of_a_method_is_named(call, message):
    with pytest.raises(app.InputError, match=message):
        call()


def test_each_weight_of_a_module_is_reported_under_its_own_name():
    rates = app.Rates(2, [(0, 1)])
    rates.first, rates.second = torch.nn.Parameter(torch.tensor([1.0, 2.0])), torch.nn.Parameter(torch.tensor(3.0))
    model = app.Model([1, 0], rates, {"state": app.Categorical("SI", [[1, 0], [0, 1]])}, "SI")
    assert model.values() == {"first[0]": 1, "first[1]": 2, "second": 3}
