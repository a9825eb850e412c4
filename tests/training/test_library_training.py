"""The library under a user's own Trainer, with a user's own networks."""

import json
import math
import sys
from functools import partial

import grimp
import networkx as nx
import pandas as pd
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.optim import SGD, AdamW
from torch.optim.lr_scheduler import ExponentialLR
from torch_geometric.data import Data
from torch_geometric.nn import GCN, GCNConv

import app
from app import api
from tests.helpers.api import BARE as QUICK
from tests.helpers.api import EXACT, Spread
from tests.helpers.library import BARE, PATH, QUIET, SEEN, SIS, copies
from tests.helpers.processes import succeed

TEST = [[0.9, 0.1], [0.1, 0.9]]


def read(model, count=5, graph=PATH):
    return app.Study.from_frames(copies(SEEN, count), graph, model=model, start=0)


class NetworkRates(app.Rates):
    def __init__(self, network):
        super().__init__(2, [(0, 1), (1, 0)])
        self.network = network

    def forward(self, occupancy, batch, steps):
        return batch.graph.convolve(self.network, occupancy).sigmoid()[..., None]


def with_rates(rates):
    return app.Model([0.5, 0.5], rates, {"state": app.Categorical("SI", TEST)}, "SI")


def test_a_loaded_checkpoint_gives_the_model_that_was_scored(tmp_path):
    def build():
        return app.declare(**SIS), app.SMC(app.Guide(), step=0.25)

    model, method = build()
    data, saving = app.StudyDataModule(read(model)), ModelCheckpoint(tmp_path)
    Trainer(max_epochs=2, callbacks=[saving], logger=False, **QUIET).fit(app.WakeSleep(model, method), data)
    loaded, tested = build(), build()
    app.WakeSleep.load_from_checkpoint(saving.best_model_path, model=loaded[0], method=loaded[1])
    Trainer(**BARE).test(app.WakeSleep(*tested), data, ckpt_path=saving.best_model_path, verbose=False)
    assert loaded[0].values() == tested[0].values() == model.values() != SIS["parameters"]


def trained(tmp_path, module, **options):
    trainer = Trainer(**{"max_epochs": 1, **BARE} | options)
    trainer.fit(module, app.StudyDataModule(read(module.model)))
    trainer.save_checkpoint(tmp_path / "trainer.ckpt")
    return trainer


def test_a_trainer_and_the_commands_read_each_others_checkpoints(tmp_path):
    model = app.declare(**SIS)
    method = app.SMC(app.TwistNet(model, read(model), width=4), step=0.25, effort=0.002)
    trained(tmp_path, module := app.WakeSleep(model, method))
    loaded = app.WakeSleep.load_from_checkpoint(tmp_path / "trainer.ckpt")
    torch.testing.assert_close(loaded.state_dict(), module.state_dict() | {
        name: value for name, value in loaded.state_dict().items() if name.startswith("lagged")
    }, rtol=0, atol=0)  # fmt: skip
    given = {"observations": copies(SEEN, 5), "edges": PATH, "data": {"start": 0}, **QUICK}
    run = api.infer(checkpoint=tmp_path / "trainer.ckpt", out=tmp_path / "infer", **given)
    assert run.parameters["estimate"].to_dict() == pytest.approx(model.values())
    assert run.metrics["training_seconds"] == 0

    run = api.fit(
        model=SIS,
        inference={"method": "twistnet-kl", "effort": 0.002},
        training={"rounds": 1},
        out=tmp_path / "fit",
        **given,
    )
    loaded = app.WakeSleep.load_from_checkpoint(run.checkpoint)
    assert loaded.model.values() == pytest.approx(run.parameters["estimate"].to_dict())
    further = app.WakeSleep(loaded.model, loaded.method, {"rounds": 2})
    Trainer(max_epochs=2, **BARE).fit(further, app.StudyDataModule(read(model)), ckpt_path=run.checkpoint)
    longer = api.fit(out=run.folder, resume=True, training={"rounds": 2})
    assert further.model.values() == pytest.approx(longer.parameters["estimate"].to_dict())


def test_a_checkpoint_asks_for_what_its_config_cannot_describe(tmp_path):
    model = with_rates(Spread())
    trained(tmp_path, app.WakeSleep(model, app.Exact()))
    with pytest.raises(app.InputError, match="Give `model=` too"):
        app.WakeSleep.load_from_checkpoint(tmp_path / "trainer.ckpt")
    loaded = app.WakeSleep.load_from_checkpoint(tmp_path / "trainer.ckpt", model=with_rates(Spread()))
    assert loaded.model.values() == model.values() != with_rates(Spread()).values()


def with_optimizer(make):
    return type("Own", (app.WakeSleep,), {"configure_optimizers": lambda self: make(self.model.parameters())})


def distance(model):
    """From the start, in the log rate."""
    return abs(math.log(model.values()["spread"] / SIS["parameters"]["spread"]))


TEN_STEPS = {"averaging": False, "wake": {"batches": 5, "reuse": 2}}


def test_a_users_optimizer_and_learning_rate_are_used(tmp_path):
    """While the gradient keeps its sign, each of Adam's steps is as long as the learning rate."""
    model = app.declare(**SIS)
    trained(tmp_path, with_optimizer(partial(AdamW, lr=1e-5, weight_decay=0))(model, app.Exact(), TEN_STEPS))
    assert distance(model) == pytest.approx(1e-4, rel=0.01)


@pytest.mark.parametrize(("interval", "halvings"), [("step", 20), ("epoch", 2)])
def test_a_users_scheduler_is_stepped(interval, halvings, tmp_path):
    def make(weights):
        optimizer = SGD(weights, lr=0.01)
        return [optimizer], [{"scheduler": ExponentialLR(optimizer, 0.5), "interval": interval}]

    trainer = trained(tmp_path, with_optimizer(make)(app.declare(**SIS), app.Exact(), TEN_STEPS), max_epochs=2)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01 * 0.5**halvings)


def test_gradients_are_clipped_and_each_batch_logs_its_loss(tmp_path):
    model, logger = app.declare(**SIS), CSVLogger(tmp_path)
    module = with_optimizer(partial(SGD, lr=1.0))(model, app.Exact(), TEN_STEPS)
    trained(tmp_path, module, gradient_clip_val=1e-4, logger=logger)
    assert distance(model) == pytest.approx(10 * 1e-4, rel=0.01)
    assert pd.read_csv(f"{logger.log_dir}/metrics.csv")["wake/loss"].count() == 5


def test_predicting_gives_the_marginals():
    model = app.declare(**SIS)
    found = Trainer(**BARE).predict(app.WakeSleep(model, app.Exact()), app.StudyDataModule(read(model)))
    pd.testing.assert_frame_equal(pd.concat(found), app.Exact().posterior(model, read(model)).marginals)


@pytest.mark.parametrize(
    ("method", "training", "estimator"),
    [
        ("guided", {"rounds": 3, "wake": {"learning_rate": 0.1}}, "Newton"),
        ("guided", {"optimizer": "adam"}, "GradientSteps"),
        ("learned", {}, "GradientSteps"),
        ("learned", {"optimizer": "newton"}, "Newton"),
    ],
)
def test_only_one_key_chooses_the_optimizer(method, training, estimator):
    model = app.declare(**SIS)
    twist = app.Guide() if method == "guided" else app.TwistNet(model, read(model))
    assert app.WakeSleep(model, app.SMC(twist), training).estimator_type.__name__ == estimator


def test_testing_scores_the_model_as_it_is_now():
    model = app.declare(**SIS)
    study, module = read(model), app.WakeSleep(model, app.Exact())
    model.load_state_dict(app.declare(**SIS | {"parameters": {"spread": 3.0}}).state_dict())
    (scores,) = Trainer(**BARE).test(module, app.StudyDataModule(study), verbose=False)
    assert scores["test/log_likelihood"] == pytest.approx(app.Exact().posterior(model, study).log_likelihood)


def fit_on_two(folder, rank):
    found = {}
    for name in ("exact", "twistnet"):
        torch.manual_seed(rank)  # the ranks' networks start apart
        model = app.declare(**SIS)
        study = read(model)
        method = app.Exact() if name == "exact" else app.SMC(app.TwistNet(model, study, width=4), step=0.25)
        module = app.WakeSleep(model, method, {"sleep": {"batch_size": 2}, "wake": {"batch_size": 2}})
        callbacks = [EarlyStopping("val/log_likelihood", mode="max"), ModelCheckpoint(folder / name)]
        trainer = Trainer(max_epochs=2, callbacks=callbacks, logger=False, **QUIET | {"devices": 2, "strategy": "ddp"})
        trainer.fit(module, data := app.StudyDataModule(study))
        assert len(torch.distributed.distributed_c10d._world.pg_map) == 1, "the fit left a process group behind"
        weights = [weight.flatten().tolist() for weight in method.parameters()]
        found[name] = model.values(), weights, trainer.test(module, data, verbose=False)[0]
    (folder / f"{rank}.json").write_text(json.dumps(found))
    sys.exit(0)


def test_two_processes_learn_one_model_and_score_each_series_once(tmp_path):
    succeed([], ranks=2, before=partial(fit_on_two, tmp_path))
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second and first["twistnet"][0] != SIS["parameters"]
    model = app.declare(**SIS)
    Trainer(max_epochs=2, **BARE).fit(app.WakeSleep(model, app.Exact()), app.StudyDataModule(read(model)))
    values, _, scores = first["exact"]
    assert values == pytest.approx(model.values(), rel=1e-4)
    assert scores["test/log_likelihood"] == pytest.approx(app.Exact().posterior(model, read(model)).log_likelihood)
    assert len(list(tmp_path.glob("*/*.ckpt"))) == 2


def test_dropout_and_batch_statistics_do_not_reach_the_posterior():
    network = partial(GCN, hidden_channels=4, num_layers=2, dropout=0.5, norm="batch_norm")
    model = with_rates(NetworkRates(network(2, out_channels=2)))
    one, three = (app.Exact().posterior(model, read(model, count)).log_likelihood for count in (1, 3))
    assert three == pytest.approx(3 * one, rel=1e-9) and model.rates.own.network.training
    model = app.declare(**SIS)
    twist = app.TwistNet(model, read(model), encoder=lambda inputs, outputs: network(inputs, out_channels=outputs))
    torch.nn.init.normal_(twist.start_head.weight)
    assert len({app.SMC(twist, step=0.25).posterior(model, read(model)).log_likelihood for _ in range(2)}) == 1


class ByFeature(app.Rates):
    def forward(self, occupancy, batch, steps):
        return batch.features[:, None, None].expand_as(occupancy)[..., None] + 0 * occupancy[..., None]


def test_each_node_gets_its_row_of_a_graphs_features():
    """Node 0 and node 2 form a group, so the order in a batch is not the graph's."""
    model = app.Model([1, 0], ByFeature(2, [(0, 1)]), {"state": app.Categorical("SI", [[1, 0], [0, 1]])}, "SI")
    graph = Data(torch.tensor([[0.1], [0.2], [0.4]]), torch.tensor([[0, 2], [2, 0]]), edge_attr=torch.ones(2, 3))
    seen = pd.DataFrame({"node": [0, 1, 2], "time": [1, 10, 3], "state": "S"})
    with pytest.warns(UserWarning, match="edge_attr"):
        study = app.Study.from_frames(seen, graph, model=model, start=0)
    assert app.Exact().posterior(model, study).log_likelihood == pytest.approx(-0.1 - 2 - 1.2)
    assert repr(study) == "Study(1 series, 2 groups, 3 nodes)"


def cached_layer(model):
    model = with_rates(NetworkRates(GCNConv(2, 2, cached=True)))
    app.Exact().posterior(model, read(model))


def in_double(model):
    Trainer(precision="64-true", **BARE).fit(app.WakeSleep(model, app.Exact()), app.StudyDataModule(read(model)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (cached_layer, "cached=True"),
        (in_double, "32-true or bf16-mixed"),
        (lambda model: app.WakeSleep(model, app.Exact), "instance of a method"),
        (lambda model: app.StudyDataModule(SEEN), "not a DataFrame"),
        (lambda model: app.TwistNet(model, app.SirsDataModule()), "its `study`"),
        (lambda model: app.Rates(2, [(1, 2)]), "from 0 to 1"),
        (lambda model: read(model, graph=Data(torch.tensor([0, torch.nan, 0]), PATH.edge_index)), "node 1"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(app.InputError, match=message):
        mistake(app.declare(**SIS))


def test_no_module_is_in_an_import_cycle():
    """Imports inside functions count. Those that only a type checker makes do not."""
    modules = grimp.build_graph("app", "datamodules", exclude_type_checking_imports=True, cache_dir=None)
    edges = [(name, other) for name in modules.modules for other in modules.find_modules_directly_imported_by(name)]
    assert len(edges) > 500
    assert [each for each in nx.strongly_connected_components(nx.DiGraph(edges)) if len(each) > 1] == []


def test_frames_beside_a_checkpoint_inherit_none_of_its_data_keys(tmp_path):
    first = api.infer(observations=SEEN, edges=PATH, model=SIS, data={"end": 1}, out=tmp_path / "first", **EXACT)
    second = api.infer(observations=SEEN, edges=PATH, checkpoint=first.checkpoint, out=tmp_path / "second", **EXACT)
    assert (first.marginals["time"].max(), second.marginals["time"].max()) == (1, 2)
