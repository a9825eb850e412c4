"""A twist that is trained once, and used on other studies."""

import pytest
import torch

from app import api
from app.common.errors import InputError
from app.config.checkpoints import load_checkpoint, part_of
from tests.helpers.api import BARE

OTHER = {"num_nodes": 7, "degree": 3, "train_series": 3, "test_series": 2, "visits": 4}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    small = {"data": {"num_nodes": 6, "degree": 2, "test_series": 1, "end": 2}, "inference": {"step": 0.25}}
    training = {"rounds": 1, "sleep": {"batches": 2, "batch_size": 2}}
    return api.fit("twist", training=training, out=tmp_path_factory.mktemp("twist"), **small, **BARE)


def test_it_is_trained_by_sleep_alone(trained):
    names = set(trained.table("history")["name"])
    assert "sleep/loss" in names and not any(name.startswith("wake/") for name in names)
    assert trained.parameters["estimate"].tolist() == pytest.approx([0.1, 1.0, 0.4, 0.05])


def test_a_fit_uses_it_and_leaves_it_as_it_is(trained, tmp_path):
    inference = {"twist": trained.checkpoint, "sweeps": 0, "step": 0.25}
    given = {"data": OTHER, "inference": inference, "out": tmp_path, **BARE, "output.intervals": False}
    api.fit("sirs", training={"rounds": 1}, **given)
    run = api.fit("sirs", training={"rounds": 2}, resume=True, **given)
    ours, theirs = (part_of(load_checkpoint(each.checkpoint), "final_method") for each in (run, trained))
    assert all(torch.equal(ours[name], theirs[name]) != name.endswith(("time_scale", "strength")) for name in ours)
    assert "sleep/loss" not in set(run.table("history")["name"]) and run.parameters["estimate"]["beta"] != 0.2


def test_the_bundled_twist_gives_the_same_in_any_unit_of_time(tmp_path):
    def infer(unit):
        rates = {"alpha0": 0.1 / unit, "alpha1": 1 / unit, "beta": 0.4 / unit, "gamma": 0.05 / unit}
        data = OTHER | {"end": 10 * unit, "true_parameters": rates}
        inference = {"twist": "sirs", "sweeps": 0, "step": unit / 8}
        return api.infer(
            "sirs",
            data=data,
            parameters=rates,
            inference=inference,
            out=tmp_path / str(unit),
            output=BARE["output"] | {"every": unit},
        )

    assert infer(1).metrics["log_likelihood"] == pytest.approx(infer(64).metrics["log_likelihood"], abs=1e-2)


def test_another_model_is_refused(trained, tmp_path):
    with pytest.raises(InputError, match="other states or jumps"):
        api.infer("sis", data=OTHER, inference={"twist": trained.checkpoint}, out=tmp_path)
