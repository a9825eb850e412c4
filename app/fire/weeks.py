"""The model of spread on daily masks. A hidden day is taken out of the data before the network or a chain sees it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator as Random
from torch import Generator

from app.config.checkpoints import Checkpoint
from app.config.schema import Config
from app.fire.chain import FireChain, Guess
from app.fire.fire import TICKS
from app.fire.forecast import detect, mean_map
from app.fire.model import Times
from app.fire.scores import TASKS, Maps, task_queries
from app.fire.simulation import draw_on
from app.fire.training import FireChains, FireModel, load_model, unused_settings
from app.fire.week_problem import Answers, WeekProblem
from app.inference.kernel_inputs import new_seed
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.inference.sharing import Workers, solve_chunks
from datamodules.fire.week import PASS, STATES, UNOBSERVED, FireWeek, daily_passes, stamps
from datamodules.fire.wildfirespreadts import channel_names

ROUNDS = 200


@dataclass(frozen=True)
class WeekSampler:
    """Chains on a week's given days. The `effort` scales their number and their length."""

    exact: bool
    regime: str
    effort: float
    futures = 7  # simulations from each step that is kept

    def draws(
        self, model: FireModel, week: FireWeek, given: Sequence[int], rng: Random, settle: int = 14, kept: int = 5
    ) -> Iterator[FireChain]:
        """A chain, after each step that is kept.

        A chain is slow to move a front in time, so there are many short ones from different guesses. Days that no pass
        saw need more of them, and longer ones.
        """
        fire = model.fuelled(week.as_fire(self.exact, self.regime, given))
        longest = np.diff(fire.passes.time).max(initial=1)
        thin = 1 if longest < 1.5 else 3
        scale = math.sqrt(self.effort)
        for run in np.linspace(0.3, longest - 0.4 / thin**2, math.ceil(4 * (thin + 1) * scale)):
            chain = FireChain(fire, model.law, rng, Guess(rng.uniform(3, 12), 0, run))
            for step in range(-math.ceil(settle * scale), math.ceil(kept * scale)):
                for _ in range(thin):
                    chain.step()
                if step >= 0:
                    yield chain

    def solve(self, tasks: Sequence[str], method: Method, model: FireModel, weeks: list, generator: Generator) -> dict:
        """One week's maps by task, NaN on the days that the task does not score, and its posterior `states`."""
        (week,) = weeks
        rng = np.random.default_rng(new_seed(generator))
        days, rows, columns = week.fire.shape
        found = {task: np.full(week.fire.shape, np.nan, np.float32) for task in tasks}
        states = []
        for task, query in [(name, each) for name in tasks for each in task_queries(name, days)]:
            first, last = query.scored[0], query.scored[-1]
            total = np.zeros((last + 1 - first, rows + 2, columns + 2))
            count = 0
            for chain in self.draws(model, week, query.given, rng):
                count += len([detect(chain, daily_passes(query.scored), first, total) for _ in range(self.futures)])
                if task == "reconstruction":
                    states.append(_states(chain.carry_on(days)[0], np.arange(days), week))
            found[task][first : last + 1] = mean_map(total, count)[:, 1:-1, 1:-1]
        shares = [np.mean(np.equal(states, state), 0, np.float32) for state in range(len(STATES))] if states else [0]
        return found | {"states": np.stack(shares, -1)}


class SampledWeeks(WeekProblem):
    model: FireModel

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> None:
        super().__init__(config, checkpoint, fitting)
        self.notes += unused_settings(config)
        scale = self.data.standardisation
        names = [f"band{band}" for band in range(len(scale["mean"]))]
        if names and config.data.kind == "wildfirespreadts" and config.data.path:
            names = channel_names(config.data.fire.bands)
        moments = {name: list(pair) for name, *pair in zip(names, scale["mean"], scale["deviation"], strict=True)}
        if checkpoint is None:
            hot = np.concatenate([week.fire == 1 for week in self.data.train])
            exact = bool(stamps(hot)[1][:, 1:-1, 1:-1].sum() > 0.1 * hot.sum())  # few cells lie outside any footprint
            self.extras |= {"exact": exact, "scales": moments | {f"{name}_missing": [0.0, 1.0] for name in names}}
        else:
            self.extras = checkpoint["extras"]
        self.model = load_model(config, checkpoint, self.extras["scales"])
        self.sampler = WeekSampler(self.extras["exact"], config.fire.model.covariates, config.output.effort)
        if fitting and config.training.rounds is None:
            config.training.rounds = ROUNDS

    def build_method(self) -> Method:
        return FireChains([week.as_fire(self.sampler.exact, self.sampler.regime) for week in self.data.train])

    def predict(self, weeks: list[FireWeek], model: FireModel, method: Method, generator: Generator) -> Maps:
        quick = replace(self.sampler, effort=self.sampler.effort / 4)
        return np.stack([quick.solve(["prediction"], method, model, [week], generator)["prediction"] for week in weeks])

    def answer(self, model: FireModel, method: Method, generator: Generator, workers: Workers) -> Answers:
        weeks = self.data.test
        chunks: list = [[week] for week in weeks]
        found = solve_chunks(partial(self.sampler.solve, TASKS), method, model, chunks, generator, workers)
        posteriors = [
            GroupPosterior(week.group(), own["states"].reshape(len(week.fire), -1, len(STATES)), math.nan)
            for week, own in zip(weeks, found, strict=True)
        ]

        def path(week: FireWeek) -> tuple[np.ndarray, np.ndarray]:
            days = len(week.fire)
            chain = next(self.sampler.draws(model, week, range(days), np.random.default_rng(new_seed(generator))))
            times = np.linspace(0, days - 1, 6 * days - 5)
            return times, _states(chain.carry_on(days)[0], times, week)

        maps = {task: np.stack([own[task] for own in found]) for task in TASKS}
        effects = model.effects[1 : 1 + len(self.data.standardisation["mean"])].tolist()
        return Answers(maps, posteriors, effects, path, {}, [])

    def redraw(self, week: FireWeek, generator: Generator) -> tuple[np.ndarray, np.ndarray]:
        """The first day is taken as given."""
        rng = np.random.default_rng(new_seed(generator))
        days = len(week.fire)
        chain = next(self.sampler.draws(self.model, week, [0], rng))
        effects = chain.carry_on(days, days - 1)[1]
        fire = self.model.fuelled(week.as_fire(self.sampler.exact, self.sampler.regime))
        fire = replace(fire, passes=daily_passes(range(days)), spots=chain.fire.spots, hidden=None)
        fire = draw_on(fire, self.model.law, chain.times, effects, (PASS + 0.5 / TICKS, days), rng)
        drawn = [fire.counts(fire.spots_on(day)) > 0 if fire.exact else fire.touched(day) for day in range(1, days)]
        masks = np.concatenate([week.fire[:1], np.array(drawn, np.int8)[:, 1:-1, 1:-1]])
        return np.where(week.fire == UNOBSERVED, week.fire, masks), _states(chain.times, np.arange(days), week)


def _states(times: Times, days: Float[np.ndarray, " time"], week: FireWeek) -> Int[np.ndarray, "time row column"]:
    """So many days after the first pass. A cell is active while it flames."""
    jumped = (times[:, :2].T[:, None] <= days[:, None] + PASS).sum(0, np.int8)
    return jumped.reshape(len(days), *np.add(week.fire.shape[1:], 2))[:, 1:-1, 1:-1]
