"""Steps that are not finite are skipped and counted, and a run of them ends training."""

import json
import math
from functools import partial

import pytest

from app import fit
from app.inference.smc import wake
from app.inference.smc.sleep import Simulation
from tests.helpers.processes import KINDS, SIRS, launch, stored, succeed


def spoil(calls, how, victim, rank, patch=setattr):
    """Spoil these calls of the sleep loss, counted from 0. Each sleep batch makes two."""
    sleep_loss, counter = Simulation.loss, iter(range(10**6))

    def spoiled(*arguments):
        loss = sleep_loss(*arguments)
        if next(counter) not in calls:
            return loss
        return {"nan": loss * math.nan, "inf": loss + math.inf, "gradient": (loss - loss.detach()).abs().sqrt()}[how]

    if rank == victim:
        patch(Simulation, "loss", spoiled)


@pytest.mark.parametrize(("kind", "how"), [("graph", "inf"), ("graph", "gradient"), ("fire", "nan")])
def test_a_bad_step_on_one_rank_is_skipped_by_both(kind, how, tmp_path):
    ended = succeed(
        ["fit", *KINDS[kind], "training.rounds=1", f"out={tmp_path}"], 2, before=partial(spoil, [1, 2], how, 1)
    )
    checkpoint = stored(tmp_path)
    assert max(state["step"] for state in checkpoint["optimizer_states"][0]["state"].values()) == 8 - 2
    assert all(weight.isfinite().all() for weight in checkpoint["state_dict"].values())
    assert json.loads((tmp_path / "metrics.json").read_text())["skipped_steps"] == 2
    assert "2 training step(s) were skipped" in ended[0].output


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_of_bad_steps_stops_and_keeps_the_checkpoint_from_before_it(ranks, tmp_path):
    arguments = ["fit", *SIRS, "training.rounds=9", f"out={tmp_path}"]
    ended = launch(arguments, ranks, partial(spoil, range(8, 99), "nan", ranks - 1))
    assert [each.code for each in ended] == [1] * ranks and "Traceback" not in ended[0].output
    assert "In round 4 the sleep loss was not finite in 10 steps in a row (alpha0 = " in ended[0].output
    assert "training.sleep.learning_rate" in ended[0].output and "last.ckpt" in ended[0].output
    counters = stored(tmp_path)["counters"]
    assert (counters["iteration"], counters["skipped_steps"]) == (6, 0) and not (tmp_path / "metrics.json").exists()


def test_a_bad_wake_step_leaves_the_parameters_alone(tmp_path, monkeypatch):
    density = wake.log_density
    monkeypatch.setattr(wake, "log_density", lambda *arguments: density(*arguments) - math.inf)
    assert fit.main([*SIRS, "inference={method: guided, sweeps: 0}", "training.rounds=1", f"out={tmp_path}"]) == 0
    assert list(stored(tmp_path)["parameters"].values()) == pytest.approx([0.2] * 4, rel=1e-12)
    assert stored(tmp_path)["counters"]["skipped_steps"] == 4


def test_a_learning_rate_that_overflows_the_rates_is_diagnosed(tmp_path, capsys):
    assert fit.main([*SIRS, "training.wake.learning_rate=1e6", f"out={tmp_path}"]) == 1
    assert "training.wake.learning_rate" in capsys.readouterr().err
    assert list(stored(tmp_path)["parameters"].values()) == pytest.approx([0.2] * 4)
