import numpy as np
import pytest

from app.fire.baselines import BASELINES, baseline_maps, baseline_scores
from app.fire.scores import TASKS, Query, score_task, task_queries


def by_definition(chance, fire):
    chance, hit = chance[fire >= 0].clip(1e-4, 1 - 1e-4), fire[fire >= 0] == 1
    return {
        "bce": -np.mean(hit * np.log(chance) + ~hit * np.log(1 - chance)),
        "ap": np.mean([hit[chance >= value].mean() for value in chance[hit]]),
        "brier": np.mean((chance - hit) ** 2),
    }


def test_the_tasks():
    assert task_queries("gap", 7) == [Query((0, 1, 2, 4, 5, 6), (3,))]
    assert task_queries("prediction", 3) == [Query((0,), (1, 2))]
    assert task_queries("next_day", 3) == [Query((0,), (1,)), Query((0, 1), (2,))]
    assert task_queries("reconstruction", 2) == [Query((0, 1), (0, 1))]


def test_scores_and_jackknife_match_their_definitions_with_ties_and_unobserved_cells():
    random = np.random.default_rng(0)
    chance = random.random((5, 3, 6, 6)).round(1)
    fire = np.where(random.random(chance.shape) < 0.2, -1, random.random(chance.shape) < chance)
    chance[:, 0] = np.nan  # not a scored day
    scores = score_task("prediction", chance, fire)
    without = [by_definition(np.delete(chance, i, 0)[:, 1:], np.delete(fire, i, 0)[:, 1:]) for i in range(5)]
    for name, value in by_definition(chance[:, 1:], fire[:, 1:]).items():
        assert scores[f"prediction/{name}"] == pytest.approx(value)
        assert scores[f"prediction/{name}_se"] == pytest.approx(2 * np.std([each[name] for each in without]))


@pytest.mark.parametrize("task", TASKS)
def test_no_score_is_nan(task):
    fire = np.zeros((2, 3, 4, 4), np.int8)
    assert np.isfinite(list(score_task(task, np.ones(fire.shape), fire).values())).sum() == 6
    assert set(score_task(task, np.ones(fire.shape)[:1], fire[:1])) == {f"{task}/{n}" for n in ("bce", "ap", "brier")}
    assert score_task(task, np.ones(fire.shape), fire - 1) == {}
    with pytest.raises(ValueError, match="not finite"):
        score_task(task, np.full(fire.shape, np.nan), fire)


def test_persistence_is_the_frequency_given_the_last_observed_day():
    random = np.random.default_rng(0)
    fire = (random.random((20, 3, 16, 16)) < 0.3).astype(np.int8)
    fire[:, 2] |= fire[:, 0] & (random.random((20, 16, 16)) < 0.5)
    fire[:, 1] = -1
    maps = baseline_maps("persistence", "next_day", fire, fire)
    for value in (0, 1):
        cells = fire[:, 0] == value
        assert maps[:, 2][cells] == pytest.approx(fire[:, 2][cells].mean(), abs=1e-3)


def test_a_baseline_never_sees_the_day_it_predicts():
    train, test = (np.random.default_rng(0).random((2, 4, 5, 8, 8)) < 0.2).astype(np.int8)
    changed = test.copy()
    changed[:, 2] = 1 - changed[:, 2]
    for task in ("prediction", "next_day", "gap"):
        first, second = (baseline_maps("logistic", task, train, weeks)[:, 2] for weeks in (test, changed))
        assert np.array_equal(first, second)


def test_baselines_survive_weeks_with_no_fire_or_nothing_but_fire():
    for value in (0, 1):
        fire = np.full((2, 3, 4, 4), value, np.int8)
        scores = baseline_scores(fire, fire)
        assert all(scores[f"{name}/gap/bce"] < 0.01 for name in BASELINES) and np.isfinite(list(scores.values())).all()


@pytest.mark.parametrize(
    ("baseline", "task", "bce", "ap"),
    [
        ("constant", "gap", 0.1019, None),
        ("persistence", "prediction", 0.0890, 0.034),
        ("persistence", "next_day", 0.0819, 0.085),
        ("persistence", "gap", 0.0828, 0.177),
        ("logistic", "gap", 0.0672, 0.323),  # it has every kind of input that the other tasks have
    ],
)
def test_baselines_match_independently_computed_scores_on_real_weeks(shared_data, baseline, task, bce, ap):
    with np.load(shared_data / "fire" / "weeks.npz") as file:
        fire, tested = file["fire"], file["split"] == "test"
    scores = score_task(task, baseline_maps(baseline, task, fire[~tested], fire[tested]), fire[tested])
    assert scores[f"{task}/bce"] == pytest.approx(bce, abs=1e-4)
    assert ap is None or scores[f"{task}/ap"] == pytest.approx(ap, abs=1e-3)
