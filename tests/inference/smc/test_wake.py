from dataclasses import replace

import numpy as np
import pytest
import torch
from datamodules.request import Request

from app.config.inference import InferenceOptions
from app.config.training import TrainingOptions
from app.inference.exact.solver import exact_log_likelihood
from app.inference.smc.gridded import Draws
from app.model.study import StudyData
from app.training.schedule import Schedule
from app.training.start import rescale_start
from app.twists.build import method_for
from datamodules.base import StudyDataModule
from tests.helpers.gradients import numerical_gradient
from tests.helpers.models import assert_mean_is, design, generator, observe, sirs


@pytest.mark.parametrize(
    "options", [{"sweeps": 0}, {"sweeps": 0, "all_paths": True}, {"sweeps": 0, "times": 4}, {"sweeps": 2}], ids=str
)
def test_the_wake_gradient_agrees_with_the_exact_gradient(options):
    model, lagged = sirs(), sirs(0.2, 1.0, 0.6, 0.15)
    group = observe(model, design())
    method = method_for(InferenceOptions(method="guided", particles=64))
    batch, gradients = model.batch([group] * 100, 0.25), []
    for seed in range(80):
        posterior = method.objective(model, lagged, batch, Draws(**options), generator(seed))
        loss = sum(posterior.loss() for _ in range(3)) / 3
        gradients.append(-3 * torch.autograd.grad(loss, model.named.raw)[0])  # the loss is per node
    expected = numerical_gradient(model, group, batch.times[0])
    assert_mean_is(torch.stack(gradients), expected, precision=np.abs(expected).max() / 12)


def test_the_stepped_gradient_tends_to_the_continuous_one():
    model = sirs()
    group = observe(model, design())
    (exact,) = torch.autograd.grad(exact_log_likelihood(model, [group]).sum(), model.named.raw)
    grid = model.batch([group], 0.005).times[0]
    assert np.allclose(numerical_gradient(model, group, grid), exact, atol=0.01)


def test_the_schedule_warms_up_then_alternates():
    schedule = Schedule(warmup=2, sleep=1, wake=2, rounds=2)
    tasks = [schedule.task(iteration) for iteration in range(len(schedule))]
    assert "".join("s" if task.asleep else "w" for task in tasks) == "ssswwsww"
    assert [task.position for task in tasks] == [0, 1, 2, 0, 1, 3, 2, 3]
    assert [index for index, task in enumerate(tasks) if task.closes_round] == [1, 4, 7]
    assert [request.iteration for request in schedule.requests(TrainingOptions(), 5)] == [5, 6, 7]


@pytest.mark.parametrize("off_by", [1e-4, 1.0, 1e3])
def test_a_start_far_from_the_time_scale_is_brought_onto_it(off_by):
    groups = [observe(sirs(), design(), seed) for seed in range(60)]
    model = sirs(*(off_by * rate for rate in (0.15, 1.2, 0.5, 0.2)))
    factor = rescale_start(model, groups)
    assert factor == 1 if off_by == 1 else 1 / 3 < factor * off_by < 3
    assert model.values()["recovery"] == pytest.approx(0.5 * off_by * factor)
    assert model.values()["noise"] == pytest.approx(0.05)


@pytest.mark.parametrize("giants", [1, 3])
def test_no_batch_holds_only_the_stray_nodes_beside_a_large_group(giants):
    strays = [design(nodes=1) for _ in range(30)]
    groups = [*strays[:9], *(design(nodes=500) for _ in range(giants)), *strays[9:]]
    data = StudyDataModule(StudyData(groups, groups))
    batches = [data.draw(Request(0, 1, position, None, 200, repeat=False)) for position in range(giants)]
    assert all(sum(len(group.nodes) for group in batch) >= 500 for batch in batches)
    assert sorted(id(group) for batch in batches for group in batch) == sorted(map(id, groups))


@pytest.mark.parametrize(("series", "ranks"), [(5, 2), (4, 4), (1, 3)])
def test_ranks_split_the_batch_of_one_rank(series, ranks):
    groups = [design(series=str(name)) for name in range(7)]
    data, request = StudyDataModule(StudyData(groups, groups)), Request(0, 1, 3, series, 1, repeat=False)
    parts = [[group.series for group in data.draw(request, rank, ranks)] for rank in range(ranks)]
    whole = [group.series for group in data.draw(replace(request, series=max(series, ranks)))]
    assert (
        sorted(name for part in parts for name in part) == sorted(whole)
        and max(map(len, parts)) - min(map(len, parts)) <= 1
    )
