"""What if: paths that leave the posterior at one time, and go on under other rates or with fewer contacts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from app.answers.parameter_draws import ParameterDraws
from app.answers.sampling import HistorySampler
from app.answers.stays import ROUNDING, Stays
from app.common.errors import InputError
from app.estimation.mcmc.draws import ENDS
from app.model.arithmetic import Value, value_at
from app.model.batch import Batch, make_batch
from app.model.contact_rates import ContactRates
from app.model.declaration import Declaration
from app.model.parameters import Parameters
from app.model.ranges import LIMITS, out_of_range, within
from app.model.study import Changing, Group

UNCHANGED = "unchanged"


@dataclass(frozen=True)
class Scenario:
    """The rules that hold from the start of a `WhatIf`."""

    name: str
    parameters: Mapping[str, Value] = field(default_factory=dict)  # as functions of the unchanged ones
    closed: tuple[str, ...] = ()  # layers, as the study names them

    def check(self, unchanged: Declaration, values: Mapping[str, float]) -> None:
        """Refuse it, if at these values it takes a number out of its range."""
        new = self.declaration(unchanged, values).parameters
        faults = [
            f"`{value}` would be {new[value]:.4g}, but a {what} must be {LIMITS[what][2]}."
            for value, what, *_ in unchanged.uses()
            if isinstance(value, str) and value in self.parameters and not within(new[value], what)
        ]
        for fault in faults + out_of_range(unchanged, new):
            raise InputError(f"what_if.scenarios.{self.name}: {fault} Correct the scenario.")

    def declaration(self, unchanged: Declaration, values: Mapping[str, float]) -> Declaration:
        """With every parameter fixed, for a rate may now be 0. One that a draw takes below that counts as 0."""
        new = {name: value_at(self.parameters.get(name, name), values) for name in unchanged.parameters}
        return replace(unchanged, parameters=new, fixed=tuple(new))


@dataclass(frozen=True)
class WhatIf:
    """Scenarios, and the times at which they are compared."""

    times: Float[np.ndarray, " time"]  # from when the scenarios begin to the study's end
    scenarios: Sequence[Scenario]  # the first is `UNCHANGED`


def compare(sampler: HistorySampler, plan: WhatIf, parameters: ParameterDraws, count: int, seed: int) -> pd.DataFrame:
    """All scenarios go on from the same histories, parameters and random numbers, so equal ones give equal rows."""
    from app.model.gillespie import simulator  # it imports numba, which is slow

    declaration = sampler.declaration
    start = plan.times[0]
    for scenario in plan.scenarios:
        scenario.check(declaration, parameters.estimates)
    node_index = sampler.node_index
    futures = {each.closed: _future(sampler, start, plan.times[-1], each.closed) for each in plan.scenarios}
    found: dict[str, list[np.ndarray]] = {each.name: [] for each in plan.scenarios}
    just_after = np.nextafter(start + ROUNDING * abs(start), np.inf)
    done = 0
    for chunk in sampler.draw(count, parameters):
        everyone = np.arange(len(chunk) * node_index.size).reshape(len(chunk), -1)
        firsts = Stays.of(node_index, chunk).before(everyone, just_after)
        for scenario in plan.scenarios:
            changed = scenario.declaration(declaration, sampler.model.values())
            draw = simulator(ContactRates(changed, Parameters(changed)), *futures[scenario.closed])
            paths = [draw(first, np.random.default_rng([seed, at])) for at, first in enumerate(firsts, done)]
            stays = Stays.of(node_index, paths)
            counts = [stays.counts(plan.times, len(declaration.states)), *_jumps(stays, declaration.jumps, plan.times)]
            found[scenario.name].append(np.concatenate(counts, axis=1))
        done += len(chunk)
    names = [*declaration.states, *(f"jumps {declaration.jump_name(*jump)}" for jump in declaration.jumps)]
    index = pd.MultiIndex.from_product([names, plan.times], names=["name", "time"])
    values = {name: np.concatenate(rows).reshape(done, -1) for name, rows in found.items()}
    tables = {name: _summary(own, values[UNCHANGED]).set_index(index) for name, own in values.items()}
    return pd.concat(tables, names=["scenario"]).reset_index()


def _jumps(
    stays: Stays, kinds: list[tuple[int, int]], times: np.ndarray
) -> Iterator[Float[np.ndarray, "sample 1 time"]]:
    for source, target in kinds:
        own = stays.jumps[(stays.state[stays.jumps - 1] == source) & (stays.state[stays.jumps] == target)]
        cells = stays.sample[own] * len(times) + np.searchsorted(times[:-1], stays.start[own])
        yield np.bincount(cells, minlength=stays.samples * len(times)).reshape(-1, 1, len(times)).cumsum(2)


def _summary(values: Float[np.ndarray, "sample row"], unchanged: Float[np.ndarray, "sample row"]) -> pd.DataFrame:
    lower, upper = np.quantile(values, ENDS, axis=0, method="nearest")
    change = values - unchanged
    columns = {"mean": values.mean(0), "lower": lower, "upper": upper, "change": change.mean(0)}
    return pd.DataFrame(columns | {"change_se": change.std(0, ddof=1) / np.sqrt(len(change))}).round(7)


def _future(sampler: HistorySampler, start: float, end: float, closed: tuple[str, ...]) -> tuple[Group, Batch]:
    """The whole study from `start` on, without its results and on one grid, so that one simulation covers it."""
    node_index = sampler.node_index
    plain = all(group.is_plain and group.start <= start for group in node_index.groups)
    groups = [_from(group, start, end, closed, plain) for group in node_index.groups]
    changes = np.unique(np.concatenate([sampler.model.rates.changes, *(group.changes for group in groups)])).tolist()
    batch = make_batch(groups, np.inf, reports=False, changes=changes, dtype=torch.float64)
    whole = replace(
        groups[0],
        nodes=tuple(node_index.names),
        edge_index=batch.graph.edge_index.numpy(),
        edge_weight=batch.graph.edge_weight.numpy(),
        presence=None if plain else np.stack([node_index.entry, node_index.exit]),
    )
    return whole, batch


def _from(group: Group, start: float, end: float, closed: tuple[str, ...], plain: bool) -> Group:
    links = group.links
    changing = {}
    if links is not None:
        links = replace(links, layers={name: each * (name not in closed) for name, each in links.layers.items()})
    for name, each in group.changing.items():
        passed = np.searchsorted(each.times, start, side="right")
        changing[name] = Changing(each.times[passed:], each.values[:, passed:])
    return replace(
        group,
        start=start,
        end=end,
        visit_times=group.visit_times[:0],
        results=group.results[:0],
        record=None,
        links=links,
        pools={name: each for name, each in group.pools.items() if name not in closed},
        changing=changing,
        presence=None if plain else np.stack([group.entry, group.exit]),
    )
