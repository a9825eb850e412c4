"""The order of a fit's batches, what each holds, and where the rates start."""

import pytest

from app.config.training import SleepOptions, TrainingOptions
from app.training.schedule import Schedule
from app.training.start import rescale_start
from datamodules.base import draw_batch
from tests.helpers.models import design, observe, sirs


def test_the_schedule_warms_up_then_alternates():
    schedule = Schedule(TrainingOptions(), warmup=2, sleep=1, wake=2, rounds=2, wake_reuse=1)
    tasks = [schedule.task(iteration) for iteration in range(len(schedule))]
    assert "".join(task.phase[0] for task in tasks) == "ssswwsww"
    assert [task.position for task in tasks] == [0, 1, 2, 0, 1, 3, 2, 3]
    assert [index for index, task in enumerate(tasks) if task.closes_round] == [1, 4, 7]
    assert [task.iteration for task in schedule.rest_of_round(5)] == [5, 6, 7]


def test_the_warm_up_has_its_own_reuse():
    options = TrainingOptions(warmup_reuse=1, sleep=SleepOptions(reuse=3))
    schedule = Schedule(options, warmup=2, sleep=2, wake=1, rounds=2, wake_reuse=1)
    steps = [list(schedule.steps(task)) for task in map(schedule.task, range(len(schedule))) if task.phase == "sleep"]
    assert steps == [[0], [1], [2, 3, 4], [5, 6, 7], [8, 9, 10], [11, 12, 13]]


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
    groups = [*strays[:9], *(design(nodes=2500) for _ in range(giants)), *strays[9:]]
    batches = [draw_batch(groups, "sleep", position, None, seed=0) for position in range(giants)]
    assert all(sum(len(group.nodes) for group in batch) >= 2500 for batch in batches)
    assert sorted(id(group) for batch in batches for group in batch) == sorted(map(id, groups))


@pytest.mark.parametrize(("series", "ranks"), [(5, 2), (4, 4), (1, 3)])
def test_ranks_split_the_batch_of_one_rank(series, ranks):
    groups = [design(series=str(name)) for name in range(7)]
    parts = [[group.series for group in draw_batch(groups, "wake", 3, series, 0, rank, ranks)] for rank in range(ranks)]
    whole = [group.series for group in draw_batch(groups, "wake", 3, max(series, ranks), 0)]
    assert sorted(name for part in parts for name in part) == sorted(whole)
    assert max(map(len, parts)) - min(map(len, parts)) <= 1
