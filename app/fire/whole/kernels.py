"""The cells' jump times in continuous time: a Metropolis-Hastings sweep, its statistics, and exact simulation.

A cell's `times` are when it ignites, stops flaming and stops smouldering; all are infinite if it never ignites.
Cell i ignites at the rate  spark + fuel[i] * sum over neighbours j of rate(t, direction) * heat(j, t),
where heat is 1 while j flames and `creep` while it smoulders. Cells are numbered by rows, and those on the border
never burn. The jump times are the augmented data of a partly observed epidemic, as in O'Neill & Roberts (1999).
numba's cache sees only a kernel's own file, so the kernels and their constants stay together here.
"""

import heapq
from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator


class SpreadRates(NamedTuple):
    """The rates of the cells' jumps up to the time `end`, given the hidden effects."""

    offsets: np.ndarray  # direction: from a cell to its neighbour. Reversed, they point back.
    clock: np.ndarray  # slot direction 2: the integrated rate is clock[0] + clock[1] * time
    fuel: np.ndarray  # cell
    creep: float
    spark: float
    flaming: float  # mean stay
    smouldering: float
    end: float


class ObservationModel(NamedTuple):
    """The Poisson process of hot spots. Cell i may have caused the hot spots of the links ``first[i]:first[i + 1]``."""

    first: np.ndarray
    spot: np.ndarray  # link
    time: np.ndarray  # link
    intensity: np.ndarray  # link 2: what the cell adds to the spot's intensity, flaming and smouldering
    expected: np.ndarray  # tick 2: hot spots from a cell that has been flaming, or smouldering, since time 0
    clutter: float
    spots: int
    ticks: int  # in a day


class Burning(NamedTuple):
    """The cells' times, and the sums over them that a sweep keeps up to date."""

    times: np.ndarray  # cell 3
    pressure: np.ndarray  # cell: the neighbours' rate towards it at its ignition
    total_intensity: np.ndarray  # spot


SLOTS = 4  # parts of a day, in each of which the rates are constant
STAGES = 3  # exponential stages of flaming
LEAD = 0.1  # days by which a proposed source precedes a cell that has none

Life = tuple[float, float, float]  # a cell's times

kernel = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
inlined = numba.njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inlined
def _integral(clock: np.ndarray, direction: int, time: float) -> float:
    slot = np.uintp(time * SLOTS)
    return clock[slot, direction, 0] + clock[slot, direction, 1] * time


@inlined
def _exposure(spread: SpreadRates, direction: int, life: Life, until: float) -> float:
    """The integrated rate from a cell towards a neighbour."""
    if until <= life[0]:
        return 0.0
    flamed = _integral(spread.clock, direction, min(life[1], until))
    total = flamed - _integral(spread.clock, direction, life[0])
    if until > life[1]:
        total += spread.creep * (_integral(spread.clock, direction, min(life[2], until)) - flamed)
    return total


@inlined
def _rate(spread: SpreadRates, direction: int, life: Life, time: float) -> float:
    if not life[0] < time < life[2] or time > spread.end:
        return 0.0
    return spread.clock[np.uintp(time * SLOTS), direction, 1] * (1.0 if time < life[1] else spread.creep)


@inlined
def _passage(spread: SpreadRates, direction: int, life: Life, dose: float) -> float:
    """When the exposure reaches `dose`."""
    clock = spread.clock
    flamed = _exposure(spread, direction, life, min(life[1], spread.end))
    start, dose = (life[0], dose) if dose < flamed else (life[1], (dose - flamed) / spread.creep)
    goal = _integral(clock, direction, start) + dose
    slot = int(start * SLOTS)
    while slot + 1 < len(clock) and _integral(clock, direction, (slot + 1) / SLOTS) < goal:
        slot += 1
    return (goal - clock[slot, direction, 0]) / clock[slot, direction, 1]


@inlined
def _life(times: np.ndarray, cell: int) -> Life:
    return times[cell, 0], times[cell, 1], times[cell, 2]


@inlined
def _flames(spread: SpreadRates, rng: Generator) -> float:
    total = 0.0
    for _ in range(STAGES):
        total += rng.standard_exponential()
    return total * spread.flaming / STAGES


@inlined
def _new_life(spread: SpreadRates, ignition: float, rng: Generator) -> Life:
    if ignition >= spread.end:
        return np.inf, np.inf, np.inf
    flamed = ignition + _flames(spread, rng)
    return ignition, flamed, flamed + rng.standard_exponential() * spread.smouldering


@inlined
def _intensity(observation: ObservationModel, link: int, life: Life) -> float:
    time = observation.time[link]
    return observation.intensity[link, np.uintp(time >= life[1])] * (life[0] <= time < life[2])


@inlined
def _own(spread: SpreadRates, times: np.ndarray, cell: int, ignition: float) -> tuple[float, float]:
    """The log density of a cell's ignition time given its neighbours, and their rate towards it then."""
    until = min(ignition, spread.end)
    exposure = 0.0
    rate = 0.0
    for direction in range(len(spread.offsets)):
        source = _life(times, cell - spread.offsets[direction])
        if source[0] < until:
            exposure += _exposure(spread, direction, source, until)
            rate += _rate(spread, direction, source, ignition)
    survival = -spread.fuel[cell] * exposure - spread.spark * until
    return survival + (np.log(spread.fuel[cell] * rate + spread.spark) if ignition < np.inf else 0.0), rate


@inlined
def _others(spread: SpreadRates, observation: ObservationModel, state: Burning, cell: int, life: Life) -> float:
    """The log density of the neighbours and the hot spots, as far as it depends on this cell's life."""
    times, pressure, total_intensity = state
    total = 0.0
    product = 1.0
    for direction in range(len(spread.offsets)):
        target = cell + spread.offsets[direction]
        ignition = times[target, 0]
        fuel = spread.fuel[target]
        total -= fuel * _exposure(spread, direction, life, min(ignition, spread.end))
        if ignition < np.inf:
            product *= fuel * (pressure[target] + _rate(spread, direction, life, ignition)) + spread.spark
    for link in range(observation.first[cell], observation.first[cell + 1]):
        product *= total_intensity[observation.spot[link]] + _intensity(observation, link, life) + observation.clutter
        if not 1e-200 < product < 1e200:
            total += np.log(product)
            product = 1.0
    ticks = observation.ticks
    expected = observation.expected
    lit = np.uintp(min(life[0], spread.end) * ticks)
    flamed = np.uintp(min(life[1], spread.end) * ticks)
    out = np.uintp(min(life[2], spread.end) * ticks)
    return total + np.log(product) - (expected[flamed, 0] - expected[lit, 0] + expected[out, 1] - expected[flamed, 1])


@inlined
def _share(
    spread: SpreadRates, observation: ObservationModel, state: Burning, cell: int, life: Life, sign: float
) -> None:
    """Add the cell to its neighbours' rates at their ignitions and to the hot spots' intensities, or take it out."""
    times, pressure, total_intensity = state
    if life[0] < np.inf:
        for direction in range(len(spread.offsets)):
            target = cell + spread.offsets[direction]
            pressure[target] = max(pressure[target] + sign * _rate(spread, direction, life, times[target, 0]), 0.0)
        for link in range(observation.first[cell], observation.first[cell + 1]):
            spot = observation.spot[link]
            total_intensity[spot] = max(total_intensity[spot] + sign * _intensity(observation, link, life), 0.0)


@inlined
def _stays(spread: SpreadRates, life: Life) -> float:
    flamed = life[1] - life[0]
    return (STAGES - 1) * np.log(flamed) - STAGES * flamed / spread.flaming - (life[2] - life[1]) / spread.smouldering


@inlined
def _from_neighbours(spread: SpreadRates, times: np.ndarray, cell: int, rng: Generator) -> Life:
    """A life drawn from the model, given the neighbours' lives."""
    ignition = rng.standard_exponential() / spread.spark
    for direction in range(len(spread.offsets)):
        source = _life(times, cell - spread.offsets[direction])
        if source[0] < ignition and source[0] < spread.end:
            dose = rng.standard_exponential() / spread.fuel[cell]
            if dose < _exposure(spread, direction, source, min(ignition, spread.end)):
                ignition = _passage(spread, direction, source, dose)
    return _new_life(spread, ignition, rng)


@inlined
def _update(spread: SpreadRates, observation: ObservationModel, state: Burning, cell: int, rng: Generator) -> None:
    """Five Metropolis-Hastings moves on one cell's life. The first proposes a whole life from the model."""
    times, pressure, _ = state
    life = _life(times, cell)
    new = _from_neighbours(spread, times, cell, rng)
    first = cell
    earliest = np.inf
    for offset in spread.offsets:
        if times[cell + offset, 0] < earliest:
            first = cell + offset
            earliest = times[cell + offset, 0]
    if life[0] == new[0] == np.inf and (earliest == np.inf or pressure[first] > 1e-9):
        return
    _share(spread, observation, state, cell, life, -1.0)
    now = _others(spread, observation, state, cell, life)
    for move in range(5):
        log_ratio = 0.0  # of the cell's own density and the proposal's, which cancel where it is drawn from the model
        if move == 1:  # the model would hardly ever propose a source for a neighbour that has none: add or remove one
            born = life[0] == np.inf
            if earliest == np.inf or pressure[first] > 1e-9 or not (born or life[0] < earliest):
                continue
            ignition = earliest - LEAD * rng.standard_exponential() if born else np.inf
            if ignition <= 0:
                continue
            new = _new_life(spread, ignition, rng)
            proposal = -np.log(LEAD) - (earliest - min(ignition, life[0])) / LEAD
            log_ratio = -proposal if born else proposal
        elif move == 2:  # shift the flames
            if life[0] == np.inf:
                break
            step = rng.standard_normal() * spread.flaming * (0.15 if rng.random() < 0.5 else 1.0)
            new = life[0] + step, life[1] + step * (rng.random() < 0.5), life[2]
            if not 0 < new[0] < min(new[1], spread.end) or new[1] >= new[2]:
                continue
            log_ratio = _stays(spread, new) - _stays(spread, life)
        elif move == 3:  # draw their length again
            flamed = life[0] + _flames(spread, rng)
            new = life[0], flamed, flamed + life[2] - life[1]
        elif move == 4:  # and that of the smouldering
            new = life[0], life[1], life[1] + rng.standard_exponential() * spread.smouldering
        if 0 < move < 3:
            log_ratio += _own(spread, times, cell, new[0])[0] - _own(spread, times, cell, life[0])[0]
        then = _others(spread, observation, state, cell, new)
        if then - now + log_ratio > -rng.standard_exponential():
            life = new
            now = then
    times[cell, 0], times[cell, 1], times[cell, 2] = life
    pressure[cell] = _own(spread, times, cell, life[0])[1]
    _share(spread, observation, state, cell, life, 1.0)


@kernel
def sweep(
    spread: SpreadRates, observation: ObservationModel, times: np.ndarray, cells: np.ndarray, count: int, rng: Generator
) -> np.ndarray:
    """Update each of `cells` in turn, `count` times. Returns `Burning.pressure`."""
    state = Burning(times, np.zeros(len(times)), np.zeros(observation.spots))
    for cell in range(len(times)):
        _share(spread, observation, state, cell, _life(times, cell), 1.0)
    for _ in range(count):
        for cell in cells:
            _update(spread, observation, state, cell, rng)
    return state.pressure


@kernel
def spread_statistics(spread: SpreadRates, times: np.ndarray, pressure: np.ndarray, rng: Generator) -> tuple:
    """Draw each ignition's cause. Returns ignitions and days at risk [slot, direction, state], then by cell."""
    caused = np.zeros(spread.clock.shape)
    risk = np.zeros(spread.clock.shape)
    by_cell = np.zeros((len(times), 2))
    for cell in np.flatnonzero(times[:, 0] < np.inf):
        life = _life(times, cell)
        draw = rng.random() * (pressure[cell] + spread.spark / spread.fuel[cell])
        for direction, offset in enumerate(spread.offsets):
            rate = _rate(spread, direction, _life(times, cell - offset), life[0])
            if 0 <= draw < rate:
                caused[int(life[0] * SLOTS), direction, int(life[0] >= times[cell - offset, 1])] += 1
                by_cell[cell, 0] = 1
            draw -= rate
            until = min(times[cell + offset, 0], spread.end)
            fuel = spread.fuel[cell + offset]
            by_cell[cell + offset, 1] += fuel * _exposure(spread, direction, life, until)
            for state in range(2):
                start = life[state]
                while start < min(life[state + 1], until):
                    slot = int(start * SLOTS)
                    stop = min(life[state + 1], until, (slot + 1) / SLOTS)
                    risk[slot, direction, state] += fuel * (stop - start)
                    start = stop
    return caused, risk, by_cell


@kernel
def simulate(spread: SpreadRates, times: np.ndarray, start: float, rng: Generator) -> None:
    """Carry the fire on from `start` to the end, exactly: each cell ignites at the first passage to it."""
    queue = [(times[cell, 0], cell) for cell in range(len(times)) if start < times[cell, 2] < np.inf]
    for _ in range(rng.poisson(spread.spark * len(times) * (spread.end - start))):
        queue.append((rng.uniform(start, spread.end), np.intp(rng.random() * len(times))))  # type: ignore[arg-type]
    heapq.heapify(queue)
    while queue:
        time, cell = heapq.heappop(queue)
        if time > start:
            if times[cell, 0] < np.inf or spread.fuel[cell] == 0:
                continue
            times[cell, 0], times[cell, 1], times[cell, 2] = _new_life(spread, time, rng)
        life = _life(times, cell)
        for direction, offset in enumerate(spread.offsets):
            if times[cell + offset, 0] == np.inf:
                dose = rng.standard_exponential() / spread.fuel[cell + offset]
                dose += _exposure(spread, direction, life, start)
                if dose < _exposure(spread, direction, life, spread.end):
                    heapq.heappush(queue, (_passage(spread, direction, life, dose), cell + offset))
