"""Independent histories from the exact posterior.

The joint states at the grid's times are drawn backwards from the filter. Between two of them, the number of ticks
is drawn given both ends, and then each tick's time and move. Most gaps hold no jump, which one mark settles first.
See Hobolth and Stone (2009) on sampling a chain between known ends.
"""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int

from app.inference.exact.chain import SOLVER, count_terms
from app.inference.exact.recursions import Filter
from app.inference.exact.solver import chunks_of, design_of
from app.inference.exact.terms import Terms
from app.model.base import Model
from app.model.counters import ExtendedStates
from app.model.events import Events
from app.model.study import Group

Jumps = tuple[Int[np.ndarray, " jump"], Int[np.ndarray, " jump"], Float[np.ndarray, " jump"], Int[np.ndarray, " jump"]]
"""The sample, the node in the batch, the time and the state entered."""


class ExactHistories:
    """For groups of few joint states. It follows the model's parameters as they move."""

    def __init__(self, model: Model, groups: list[Group]) -> None:
        first = np.cumsum([0, *(len(group.nodes) for group in groups)])
        chunks = chunks_of(model, groups, range(len(groups)), reports=False)
        self.model = model
        self.size = int(first[-1])
        self.places = [(first[each, None] + np.arange(len(groups[each[0]].nodes))).ravel() for each in chunks]
        self.designs = [design_of(model, groups, chunk) for chunk in chunks]

    @staticmethod
    def suits(model: Model, groups: list[Group]) -> bool:
        """Whether all groups are small enough."""
        largest = max(len(group.nodes) for group in groups)
        return ExtendedStates(model.rates, groups).size ** largest <= SOLVER.dense_states

    @staticmethod
    def work(model: Model, groups: list[Group], overhead: int = 12) -> float:
        """Of one history, in the units of `cost.work`. The `overhead` of a step is in joint states."""
        return sum((1 + len(g.visit_times)) * (overhead + model.rates.num_states ** len(g.nodes)) for g in groups)

    @torch.no_grad()
    def draw(self, count: int, rng: np.random.Generator) -> list[Events] | None:
        """Paths of all the groups side by side, with stages. None if the rates are too fast to follow tick by tick."""
        initial = np.empty((count, self.size), np.int8)
        parts = []
        for design, places in zip(self.designs, self.places, strict=True):
            terms = Terms.of(self.model, design)
            most = float(terms.ticks.max())
            needed = max(SOLVER.usual_terms, float(count_terms(design.space, most)))
            if most > SOLVER.most_ticks or design.dense_size(needed) > SOLVER.memory:
                return None
            initial[:, places], (sample, node, time, state) = _draw(terms, count, rng)
            parts.append((sample, time, places[node], state.astype(np.int8)))
        sample, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((columns[0], sample))  # jumps that tie stay as they were drawn
        own = np.split(order, np.bincount(sample, minlength=count).cumsum()[:-1])
        return [Events(first, *(each[at] for each in columns)) for first, at in zip(initial, own, strict=True)]


def _draw(terms: Terms, count: int, rng: np.random.Generator) -> tuple[Int[np.ndarray, "sample node"], Jumps]:
    """The first states, and the jumps in no order."""
    design = terms.design
    batch = terms.design.batch
    digits = terms.design.space.states.cpu().numpy()
    shown = design.extended.base[digits]
    laws = [law.cpu().numpy() for law in Filter(terms).laws]
    moving = np.diff(batch.times) > 0
    states = _choose(np.broadcast_to(laws[-1], (count, *laws[-1].shape)), rng)
    ticks = terms.ticks.cpu().numpy()
    found = list[Jumps]()
    for chain, span in reversed(list(zip(terms.chains, design.spans, strict=True))):
        gaps = []
        for step in reversed(range(span.start, span.stop)):
            group = np.flatnonzero(moving[:, step])
            law = laws[step][group]
            matrix = terms.matrices[step].cpu().numpy()[group]
            end = states[:, group]
            if step in terms.jumps:
                density, leads_to = (each.cpu().numpy()[group] for each in terms.jumps[step])
                end = _choose((law[:, None] @ matrix)[:, 0] * density * (leads_to == end[..., None]), rng)
            rows = np.arange(len(group))
            states[:, group] = begin = _choose(law * matrix[rows, :, end], rng)
            gaps.append((group, np.full(len(group), step), begin, end, matrix[rows, begin, end]))
        group, steps, begin, end, chance = (np.concatenate(each, axis=-1) for each in zip(*gaps, strict=True))
        powers = chain.powers(float(ticks[:, span].max())).cpu().numpy()
        mean = ticks[group, steps]
        row = np.minimum(group, len(powers) - 1)
        with_a_jump = _with_a_jump(powers)
        marks = rng.random(chance.shape) * chance - (begin == end) * np.exp(mean * (powers[row, 1, begin, begin] - 1))
        sample, own = jumpy = np.nonzero(marks >= 0)
        group = group[own]
        steps = steps[own]
        bridged = row[own], begin[jumpy], end[jumpy]
        left = _count_ticks(with_a_jump, *bridged, mean[own], marks[jumpy])
        for gap, share, before, after in _bridge(powers, with_a_jump, *bridged, left, rng):
            node = (digits[:, before] != digits[:, after]).argmax(0)
            opens = steps[gap]
            closes = steps[gap] + 1
            opens = batch.times[group[gap], opens]
            closes = batch.times[group[gap], closes]
            # A jump at the very time of a result would come before it.
            time = np.clip(opens + share * (closes - opens), np.nextafter(opens, np.inf), closes)
            found.append((sample[gap], group[gap] * len(digits) + node, time, shown[node, after]))
    if (record := batch.record) is not None:
        known = record.nodes, batch.times[record.nodes // len(digits), record.steps + 1], record.states
        samples = np.arange(count).repeat(record.exact.sum())
        found.append((samples, *(np.tile(each[record.exact], count) for each in known)))  # type: ignore[arg-type]
    none = np.zeros(0, np.intp)
    jumps = tuple(map(np.concatenate, zip((none, none, np.zeros(0), none), *found, strict=True)))
    return shown.T[states].reshape(count, -1), jumps  # type: ignore[return-value]


def _choose(weights: Float[np.ndarray, "*site joint"], rng: np.random.Generator) -> Int[np.ndarray, "*site"]:
    """NumPy is slow along a short last axis, so the running sums are a product, with that axis first."""
    sums = np.tri(weights.shape[-1]) @ weights.reshape(-1, weights.shape[-1]).T
    return (sums[:-1] <= rng.random(sums.shape[1]) * sums[-1]).sum(0).reshape(weights.shape[:-1])


def _with_a_jump(
    powers: Float[np.ndarray, "row term joint joint"], rounding: float = 1e-12
) -> Float[np.ndarray, "row term joint joint"]:
    """The chances of getting there in so many ticks, not all of which stay."""
    found = powers.copy()
    states = np.arange(powers.shape[2])
    returns = powers[:, :, states, states]
    others = returns - returns[:, 1:2] ** np.arange(powers.shape[1])[:, None]
    found[:, :, states, states] = others * (others > rounding * returns)
    return found


def _count_ticks(
    powers: np.ndarray, row: np.ndarray, begin: np.ndarray, end: np.ndarray, mean: np.ndarray, missing: np.ndarray
) -> Int[np.ndarray, " gap"]:
    """In each gap, by adding up the terms of its chance until they pass a mark."""
    counts = np.zeros(len(row), np.intp)
    gap = np.arange(len(row))
    size = powers.shape[2]
    cell = (row * powers.shape[1] * size + begin) * size + end
    flat = powers.ravel()
    weight = np.exp(-mean)
    for term in range(powers.shape[1]):
        gained = weight * flat[cell + term * size**2]
        counts[gap[gained > 0]] = term  # so that rounding cannot end on an impossible count
        if not len(going := np.flatnonzero(missing >= gained)):
            break
        gap = gap[going]
        cell = cell[going]
        mean = mean[going]
        missing = (missing - gained)[going]
        weight = weight[going] * mean / (term + 1)
    return counts


def _bridge(
    powers: np.ndarray, with_a_jump: np.ndarray, row: np.ndarray, state: np.ndarray, end: np.ndarray, left: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, ...]]:  # fmt: skip
    """Tick by tick: the gaps in which it is a jump, the share of each that has passed, and the two joint states."""
    gap: np.ndarray = np.arange(len(row))
    passed: np.ndarray = np.zeros(len(row))
    owes = state == end  # a jump, which nothing else would force
    while len(going := np.flatnonzero(left)):
        gap, row, state, end, left, owes = (each[going] for each in (gap, row, state, end, left, owes))
        passed = 1 - (1 - passed[going]) * rng.random(len(gap)) ** (1 / left)  # the first of so many uniform times
        left = left - 1
        at = np.flatnonzero(owes)
        ahead = powers[row, left, :, end]
        ahead[at, end[at]] = with_a_jump[row[at], left[at], end[at], end[at]]
        before = state
        state = _choose(powers[row, 1, state] * ahead, rng)
        moved = np.flatnonzero(state != before)
        owes[moved] = False
        yield gap[moved], passed[moved], before[moved], state[moved]
