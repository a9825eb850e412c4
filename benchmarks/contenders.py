"""The runs that benchmarks.speed times in Python. Each time is a median, after one run that loads the kernels."""

import itertools
import json
import time
from collections.abc import Callable
from cProfile import Profile
from dataclasses import replace
from pathlib import Path
from pstats import Stats
from typing import TypeVar

import numpy as np
import torch

from app.common.seeding import make_generator
from app.config.load import load_config
from app.fit import fit
from app.inference.method import Method
from app.model.rates import lookup
from app.reports.scores import score_marginals
from app.runs.plan import build_problem
from app.training.problem import Problem
from app.twists.build import method_for
from app.twists.context import Context
from app.twists.twistnet import PooledTable
from benchmarks.common import DATA, Figures, metrics_of, peak_gigabytes, sirs_tables
from benchmarks.peers import gibbs

REPEATS = 7
Value = TypeVar("Value")


def rival_gibbs(scratch: Path, within: float) -> Figures:
    """With the fewest sweeps that come `within` the limit."""
    library, groups = gibbs.build(scratch), _sirs(256).study.test
    sweeps = next(n for n in itertools.count(2) if _over_limit(gibbs.run(library, groups, 0.1, n, 0)[0]) <= within)
    runs = (gibbs.run(library, groups, 0.1, sweeps, seed) for seed in range(REPEATS))
    scores, seconds = zip(*((_over_limit(found), spent) for found, spent in runs), strict=True)
    row = {"sweeps": sweeps, "seconds": np.median(seconds), "brier_over_limit": np.mean(scores)}
    shared = np.median([gibbs.run(library, groups, 0.1, sweeps, seed, threads=2)[1] for seed in range(REPEATS)])
    return row | {"seconds_on_two_threads": shared, "peak_gigabytes": peak_gigabytes()}


def smoothing(scratch: Path, rival_sweeps: int, *settings: str, repeats: int = REPEATS) -> Figures:
    """The rival runs again after each of our runs, so that a machine whose speed drifts does not sway the ratio."""
    problem, library = _sirs(256, *settings), gibbs.build(scratch)
    method, groups = problem.build_method(), problem.study.test

    def scored(posteriors: list) -> tuple[float, ...]:
        return _over_limit(posteriors), *(gibbs.run(library, groups, 0.1, rival_sweeps, 0, n)[1] for n in (1, 2))

    seconds, found = _repeated(
        lambda seed: method.solve(problem.model, groups, make_generator("cpu", seed)), scored, repeats
    )
    scores, alone, on_two = zip(*found, strict=True)
    row = {"seconds": seconds, "rival_seconds": np.median(alone), "time_over_rival": seconds / np.median(alone)}
    row["time_over_rival_on_two_threads"] = seconds / np.median(on_two)
    return row | {"brier_over_limit": np.mean(scores), "peak_gigabytes": peak_gigabytes()}


def continuous(scratch: Path, rival_sweeps: int) -> Figures:
    """`guided` at its defaults, with the share of the time that each of its parts takes."""
    with Profile() as profile:
        row = smoothing(scratch, rival_sweeps, "inference={method: guided, continuous: true}", repeats=2)
    spent = {name: each.cumtime for name, each in Stats(profile).get_stats_profile().func_profiles.items()}
    parts = {"particles": "run_smc", "guide": "compute_guide", "marginals": "_marginals", "likelihood": "integrate"}
    return row | {f"share_of_{part}": spent[name] / spent["_solve_continuous"] for part, name in parts.items()}


def fewest(key: str, within: float, scratch: Path, rival_sweeps: int, *settings: str) -> Figures:
    for count in itertools.count(1):
        problem = _sirs(256, *settings, f"inference.{key}={count}")
        found = problem.build_method().solve(problem.model, problem.study.test, make_generator("cpu", 0))
        if _over_limit(found) <= within:
            break
    return {key: count} | smoothing(scratch, rival_sweeps, *settings, f"inference.{key}={count}")


def likelihood(export: Path, count: int) -> Figures:
    """Also writes the series, on their grids, for the bootstrap filter."""
    problem = _sirs(32, "inference={method: guided, sweeps: 0, step: 0.1}")
    model, method = problem.model, problem.build_method()
    names = list(dict.fromkeys(group.series for group in problem.study.test))[:count]
    groups = [group for group in problem.study.test if group.series in names]
    series = np.array([names.index(group.series) for group in groups])

    def estimate(method: Method, seed: int) -> np.ndarray:
        found = method.solve(model, groups, make_generator("cpu", seed))
        return np.bincount(series, [each.log_likelihood for each in found])

    seconds, found = _repeated(lambda seed: estimate(method, seed), lambda values: values)
    peak, reference = (
        peak_gigabytes(),
        estimate(method_for(replace(problem.config.inference, particles=4000)), REPEATS + 1),
    )
    arrays = {"reference": reference, "series": series}
    for index, group in enumerate(groups):
        batch, weights = model.batch([group], 0.1, reports=True), np.zeros((len(group.nodes),) * 2, np.float32)
        weights[tuple(group.edge_index)] = group.edge_weight
        own = {"weights": weights, "widths": batch.group_widths[0].numpy(), "results": batch.results[..., 0].numpy().T}
        arrays |= {f"{name}{index}": values for name, values in own.items()}
    np.savez(export, allow_pickle=False, **arrays)
    return {
        "seconds": seconds,
        "rms_error": np.sqrt(np.mean((np.array(found) - reference) ** 2)),
        "peak_gigabytes": peak,
    }


def cav(model: str, scratch: Path) -> Figures:
    quiet = (
        "wandb.mode=disabled",
        "trainer.enable_progress_bar=false",
        "output={samples: 0, report: false}",
        "training.starts=1",
    )
    config = load_config(f"benchmarks/studies/cav_{model}.yaml", [f"data.observations={DATA / 'cav/cav.csv'}", *quiet])
    seconds, found = _repeated(lambda run: fit(replace(config, out=str(scratch / f"{model}{run}"))), metrics_of)
    return {"seconds": seconds, "deviance": -2 * found[0]["log_likelihood"], "peak_gigabytes": peak_gigabytes()}


@torch.no_grad()
def twistnet_scores(nodes: int) -> Figures:
    """The naive way gets the encoder's table for nothing, and takes all the changed states in one batch."""
    problem = _sirs(nodes, "inference.guide=false")
    method, group = problem.build_method(), max(problem.study.test, key=lambda group: len(group.nodes))
    network = method.get_submodule("twist.value")
    assert isinstance(network, PooledTable)
    network.output.normal_()  # it starts at 0
    context, now = Context(problem.model.batch([group], 0.1, reports=True), None), slice(1, 2)
    states = torch.randint(3, (len(group.nodes), 1, 25))

    def one_by_one(_: int) -> torch.Tensor:
        changed = torch.eye(len(states), dtype=torch.bool)[:, None, :, None]
        moved = torch.where(changed, lookup(network.targets, states)[..., None, :, 0], states[:, :, None])
        values = network.log_value(context, moved.flatten(2), now).view(len(states), -1)
        return values - network.log_value(context, states, now)[0]

    slow, (expected, *_) = _repeated(one_by_one, lambda scores: scores)
    fast, (found, *_) = _repeated(lambda _: network.log_scores(context, states, now), lambda scores: scores[:, 0, :, 0])
    row = {"naive_seconds": slow, "shared_seconds": fast, "naive_over_shared": slow / fast}
    return row | {"largest_difference": float((found - expected).abs().max()), "peak_gigabytes": peak_gigabytes()}


def _sirs(nodes: int, *settings: str) -> Problem:
    return build_problem(
        load_config(str(DATA / "sirs/model.yaml"), [*sirs_tables(nodes), "inference.continuous=false", *settings])
    )


def _over_limit(posteriors: list) -> float:
    return score_marginals(posteriors)["brier"] / json.loads((DATA / "sirs/d256/answers.json").read_text())["brier"]


def _repeated(
    work: Callable[[int], Value], score: Callable[[Value], object], repeats: int = REPEATS
) -> tuple[float, list]:
    seconds, scores = [], []
    for seed in range(repeats + 1):
        started = time.perf_counter()
        found = work(seed)
        seconds.append(time.perf_counter() - started)
        scores.append(score(found))
    return float(np.median(seconds[1:])), scores[1:]
