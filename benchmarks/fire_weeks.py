"""The model of whole fires on prepared weeks: its own samples, fitted by likelihood alone, on the three tasks.

A week's masks have no passes, so each day is read as one pass, with a hot spot in the middle of every 2 x 2 cells
that are all detected. The model is fitted on the train weeks. No regression stands between its samples and the scores.
"""

import argparse
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from app.config.data import DataOptions
from app.config.fire import FireDataOptions
from app.fire.baselines import BASELINES, SKILL_TASKS, baseline_maps
from app.fire.scores import log_loss, score_task, task_queries
from app.fire.whole.chain import GUESSES, FireChain
from app.fire.whole.fire import Fire, Passes, Spots
from app.fire.whole.forecast import touch_chance
from app.fire.whole.learning import em_step
from app.fire.whole.parameters import FireParameters, named
from benchmarks.fire_mapped import mean_and_error, save
from datamodules.fire.load import load_weeks

PASS = 71 / 72  # of a fire day: the afternoon pass
ROUNDS = 150
SETTLE, KEPT, FUTURES = 30, 20, 5  # steps of each chain, and simulations from each kept step
SETTLE_IN_GAP = 200  # a chain's first guess has no fire on a day without a pass


def as_fire(masks: Int[np.ndarray, "day row column"], given: tuple[int, ...]) -> Fire:
    """With a border of one cell, which never burns."""
    days = [day for day in given if masks[day].max() >= 0]
    hot = masks[days] == 1
    overpass, *corner = np.nonzero(hot[:, 1:, 1:] & hot[:, 1:, :-1] & hot[:, :-1, 1:] & hot[:, :-1, :-1])
    place = np.column_stack(corner) + 2.0
    passes = Passes(np.array(days) + PASS, np.ones(len(days)), np.zeros(len(days), int))
    shape = masks.shape[1] + 2, masks.shape[2] + 2
    return Fire("week", shape, 0.0, passes, Spots(overpass, place, np.ones_like(place)), 0, len(masks) - 1)


def fitted(weeks: np.ndarray, rounds: int, rng: Generator) -> FireParameters:
    parameters = FireParameters()
    chains = [FireChain(as_fire(masks, tuple(range(len(masks)))), parameters, rng) for masks in weeks]
    for _ in range(rounds):
        parameters = em_step(parameters, chains)
    return parameters


def sampled(
    fire: Fire, parameters: FireParameters, days: tuple[int, ...], rng: Generator
) -> Float[np.ndarray, "day y x"]:
    """The mean, over posterior draws that are simulated onwards, of the probability of a detection."""
    passes = Passes(np.array(days) + PASS, np.ones(len(days)), np.zeros(len(days), int))
    chances, settle = [], SETTLE_IN_GAP if passes.time[0] < fire.passes.time[-1] else SETTLE
    for guess in GUESSES[:3]:
        chain = FireChain(fire, parameters, rng, guess)
        for step in range(settle + KEPT):
            chain.step()
            for _ in range(FUTURES * (step >= settle)):
                times, effects = chain.carry_on(days[-1] + 1.0, len(days))
                due = chain.model.expected(times, passes) + parameters.clutter
                due *= (effects.sky[passes.day] * effects.view[-len(days) :])[:, None]
                chances.append(touch_chance(due.reshape(-1, *fire.shape).astype(np.float32)))
    return np.mean(chances, 0)[:, 1:-1, 1:-1]


def losses(maps: np.ndarray, masks: np.ndarray) -> Float[np.ndarray, " week"]:
    return log_loss(maps, masks == 1).mean((1, 2, 3), where=masks >= 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weeks", type=Path)
    parser.add_argument("--validate", action="store_true", help="score weeks held out of the train weeks")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    options = FireDataOptions(validate=arguments.validate)
    data = load_weeks(DataOptions(kind="weeks", path=str(arguments.weeks), fire=options), 0)
    train, test = (np.stack([week.fire for week in weeks]) for weeks in (data.train, data.test))
    parameters = fitted(train, ROUNDS, rng)
    results: dict = {"weeks": [len(train), len(test)]}
    results["parameters"] = {name: float(f"{value:.4g}") for name, value in named(parameters).items()}
    for task in SKILL_TASKS:
        maps = {name: baseline_maps(name, task, train, test) for name in BASELINES} | {"samples": np.zeros(test.shape)}
        queries = task_queries(task, test.shape[1])
        for query in queries:
            for masks, own in zip(test, maps["samples"], strict=True):
                own[list(query.scored)] = sampled(as_fire(masks, query.given), parameters, query.scored, rng)
        days = [day for query in queries for day in query.scored]
        each = {name: losses(values[:, days], test[:, days]) for name, values in maps.items()}
        for name, values in maps.items():
            scores = score_task(task, values, test)
            results[f"{task}/{name}"] = {score: round(scores[f"{task}/{score}"], 4) for score in ("bce", "ap")}
        for name in BASELINES:
            results[f"{task}/samples less {name}"] = mean_and_error(each["samples"] - each[name])
    print(results) if arguments.validate else save("fire_weeks", results)


if __name__ == "__main__":
    main()
