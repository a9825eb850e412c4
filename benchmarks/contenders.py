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

from app.common.seeding import make_generator
from app.config.load import load_config
from app.fit import fit
from app.inference.method import Method
from app.reports.scores import score_marginals
from app.runs.plan import build_problem
from app.training.problem import Problem
from app.twists.build import method_for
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


def guided(scratch: Path, rival_sweeps: int) -> Figures:
    """At its defaults, with the share of its time that goes on the log-likelihood, which the rival does not give."""
    with Profile() as profile:
        row = smoothing(scratch, rival_sweeps, "inference.method=guided", repeats=2)
    spent = {name: each.cumtime for name, each in Stats(profile).get_stats_profile().func_profiles.items()}
    return row | {"share_of_likelihood": spent["integrate"] / spent["_in_chunks"]}


def fewest_iterations(within: float, scratch: Path, rival_sweeps: int) -> Figures:
    """`mean-field` at the rival's step, with the fewest iterations that come `within` the limit."""
    for count in itertools.count(1):
        settings = f"inference={{method: mean-field, step: 0.1, guide_iterations: {count}}}"
        problem = _sirs(256, settings)
        found = problem.build_method().solve(problem.model, problem.study.test, make_generator("cpu", 0))
        if _over_limit(found) <= within:
            break
    return {"guide_iterations": count} | smoothing(scratch, rival_sweeps, settings)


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


def _sirs(nodes: int, *settings: str) -> Problem:
    return build_problem(load_config(str(DATA / "sirs/model.yaml"), [*sirs_tables(nodes), *settings]))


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
