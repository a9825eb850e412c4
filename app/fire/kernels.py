"""The cells' jump times in continuous time: a Metropolis-Hastings sweep, its statistics, and exact simulation.

A cell's `times` are when it ignites, stops flaming and stops smouldering; all are infinite if it never ignites.
Cell i ignites at the rate  sparks(i, t) + sum over neighbours j of fuel[day, i, direction] * rate(t, direction) *
heat(j, t), where heat is 1 while j flames and `creep` while it smoulders. Cells are numbered by rows, and those on
the border never burn. The jump times are the augmented data of a partly observed epidemic (O'Neill & Roberts 1999).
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
    fuel: np.ndarray  # day cell direction; the last day holds from then on
    ground: np.ndarray  # cell: the share that can burn, which multiplies the fuel
    creep: float
    sparks: np.ndarray  # day cell: their rate, integrated up to the day's start; the last day's rate holds
    sparking: float  # multiplies those
    seeds: float  # a further rate in every cell, until the time `seen`
    seen: float
    flaming: float  # mean stay
    smouldering: float
    end: float


class ObservationModel(NamedTuple):
    """The Poisson process of hot spots. Cell i may have caused the hot spots of the links ``first[i]:first[i + 1]``."""

    first: np.ndarray
    spot: np.ndarray  # link
    time: np.ndarray  # link
    intensity: np.ndarray  # link 2: what the cell adds to the spot's intensity, flaming and smouldering
    expected: np.ndarray  # view passes 2: hot spots from a cell that flames, or smoulders, in so many first passes
    views: np.ndarray  # cell: those that are hidden from the same passes share one
    passed: np.ndarray  # tick: the passes so far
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
def _heat(spread: SpreadRates, direction: int, life: Life, until: float) -> float:
    """The integrated rate from a cell that has ignited towards a neighbour, whose fuel is 1."""
    flamed = _integral(spread.clock, direction, min(life[1], until))
    total = flamed - _integral(spread.clock, direction, life[0])
    if until > life[1]:
        total += spread.creep * (_integral(spread.clock, direction, min(life[2], until)) - flamed)
    return total


@inlined
def _fuel(spread: SpreadRates, target: int, direction: int, time: float) -> float:
    return spread.ground[target] * spread.fuel[min(int(time), len(spread.fuel) - 1), target, direction]


@inlined
def _fuel_changes(spread: SpreadRates, time: float) -> float:
    return int(time) + 1.0 if time < len(spread.fuel) - 1 else np.inf


@inlined
def _exposure(spread: SpreadRates, target: int, direction: int, life: Life, until: float) -> float:
    """The integrated rate from a cell towards its neighbour `target`."""
    until = min(until, life[2])
    time = life[0]
    total = before = 0.0
    while time < until:
        stop = min(until, _fuel_changes(spread, time))
        heat = _heat(spread, direction, life, stop)
        total += _fuel(spread, target, direction, time) * (heat - before)
        time, before = stop, heat
    return total


@inlined
def _rate(spread: SpreadRates, target: int, direction: int, life: Life, time: float) -> float:
    if not life[0] < time < life[2] or time > spread.end:
        return 0.0
    rate = spread.clock[np.uintp(time * SLOTS), direction, 1] * (1.0 if time < life[1] else spread.creep)
    return rate * _fuel(spread, target, direction, time)


@inlined
def _spark_rate(spread: SpreadRates, cell: int, time: float) -> float:
    day = min(int(time), len(spread.sparks) - 2)
    return spread.sparking * (spread.sparks[day + 1, cell] - spread.sparks[day, cell])


@inlined
def _sparked(spread: SpreadRates, cell: int, time: float) -> float:
    """The integrated rate of sparks."""
    day = min(int(time), len(spread.sparks) - 2)
    return spread.sparking * spread.sparks[day, cell] + (time - day) * _spark_rate(spread, cell, time)


@inlined
def _spark_time(spread: SpreadRates, cell: int, dose: float) -> float:
    """When that reaches `dose`."""
    day = 0
    while day < len(spread.sparks) - 2 and spread.sparking * spread.sparks[day + 1, cell] < dose:
        day += 1
    return day + (dose - _sparked(spread, cell, float(day))) / _spark_rate(spread, cell, float(day))


@inlined
def _unaided(spread: SpreadRates, cell: int, time: float) -> float:
    """The rate of ignition with no neighbour's help."""
    return _spark_rate(spread, cell, time) + spread.seeds * (time < spread.seen)


@inlined
def _passage(spread: SpreadRates, target: int, direction: int, life: Life, dose: float) -> float:
    """When the exposure reaches `dose`, which it must."""
    clock = spread.clock
    time = life[0]
    before = 0.0
    for day in range(int(time) + 1, min(len(spread.fuel), int(np.ceil(min(life[2], spread.end))))):
        heat = _heat(spread, direction, life, float(day))
        more = _fuel(spread, target, direction, time) * (heat - before)
        if dose < more:
            break
        time, before, dose = float(day), heat, dose - more
    dose = before + dose / _fuel(spread, target, direction, time)
    flamed = _heat(spread, direction, life, min(life[1], spread.end))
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
            exposure += _exposure(spread, cell, direction, source, until)
            rate += _rate(spread, cell, direction, source, ignition)
    survival = -exposure - _sparked(spread, cell, until) - spread.seeds * min(until, spread.seen)
    return survival + (np.log(rate + _unaided(spread, cell, ignition)) if ignition < np.inf else 0.0), rate


@inlined
def _others(spread: SpreadRates, observation: ObservationModel, state: Burning, cell: int, life: Life) -> float:
    """The log density of the neighbours and the hot spots, as far as it depends on this cell's life."""
    times, pressure, total_intensity = state
    total = 0.0
    product = 1.0
    for direction in range(len(spread.offsets)):
        target = cell + spread.offsets[direction]
        ignition = times[target, 0]
        total -= _exposure(spread, target, direction, life, min(ignition, spread.end))
        if ignition < np.inf:
            rate = pressure[target] + _rate(spread, target, direction, life, ignition)
            product *= rate + _unaided(spread, target, ignition)
    for link in range(observation.first[cell], observation.first[cell + 1]):
        product *= total_intensity[observation.spot[link]] + _intensity(observation, link, life) + observation.clutter
        if not 1e-200 < product < 1e200:
            total += np.log(product)
            product = 1.0
    view = observation.views[cell]
    last = len(observation.passed) - 1
    for burning in range(2):
        begins = observation.passed[np.uintp(min(life[burning] * observation.ticks, last))]
        ends = observation.passed[np.uintp(min(life[burning + 1] * observation.ticks, last))]
        total -= observation.expected[view, ends, burning] - observation.expected[view, begins, burning]
    return total + np.log(product)


@inlined
def _share(
    spread: SpreadRates, observation: ObservationModel, state: Burning, cell: int, life: Life, sign: float
) -> None:
    """Add the cell to its neighbours' rates at their ignitions and to the hot spots' intensities, or take it out."""
    times, pressure, total_intensity = state
    if life[0] < np.inf:
        for direction in range(len(spread.offsets)):
            target = cell + spread.offsets[direction]
            rate = _rate(spread, target, direction, life, times[target, 0])
            pressure[target] = max(pressure[target] + sign * rate, 0.0)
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
    dose = rng.standard_exponential()
    seeded = spread.seeds * spread.seen
    ignition = np.inf
    if dose < seeded + _sparked(spread, cell, spread.end):  # seldom
        ignition = _spark_time(spread, cell, dose - seeded) if dose > seeded else dose / spread.seeds
        if dose < seeded:
            ignition = min(ignition, _spark_time(spread, cell, rng.standard_exponential()))
    for direction in range(len(spread.offsets)):
        source = _life(times, cell - spread.offsets[direction])
        if source[0] < ignition and source[0] < spread.end:
            dose = rng.standard_exponential()
            if dose < _exposure(spread, cell, direction, source, min(ignition, spread.end)):
                ignition = _passage(spread, cell, direction, source, dose)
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
def spread_statistics(
    spread: SpreadRates, times: np.ndarray, pressure: np.ndarray, links: np.ndarray, rng: Generator
) -> tuple:
    """Draw each ignition's cause. Returns ignitions and days at risk, times the fuel, as [slot, direction, state].

    Then come the cells that a spark lit, and the expected sparks. Last is the part of `links` that was filled, if it
    has room: rows of slot, target, direction, ignitions, and days at risk times the fuel and the heat.
    """
    caused = np.zeros(spread.clock.shape)
    risk = np.zeros(spread.clock.shape)
    sparked = np.zeros(len(times), np.bool_)
    due = 0.0
    row = 0
    for cell in range(len(times)):
        life = _life(times, cell)
        due += _sparked(spread, cell, min(life[0], spread.end))
        if life[0] == np.inf:
            continue
        draw = rng.random() * (pressure[cell] + _unaided(spread, cell, life[0]))
        sparked[cell] = pressure[cell] <= draw < pressure[cell] + _spark_rate(spread, cell, life[0])
        for direction, offset in enumerate(spread.offsets):
            rate = _rate(spread, cell, direction, _life(times, cell - offset), life[0])
            if 0 <= draw < rate:
                caused[int(life[0] * SLOTS), direction, int(life[0] >= times[cell - offset, 1])] += 1
                row = _record(links, row, (float(int(life[0] * SLOTS)), float(cell), float(direction), 1.0, 0.0))
            draw -= rate
            target = cell + offset
            until = min(times[target, 0], spread.end)
            for state in range(2):
                start = life[state]
                while start < min(life[state + 1], until):
                    slot = int(start * SLOTS)
                    stop = min(life[state + 1], until, (slot + 1) / SLOTS)
                    days = _fuel(spread, target, direction, start) * (stop - start)
                    risk[slot, direction, state] += days
                    days *= spread.creep if state else 1.0
                    row = _record(links, row, (float(slot), float(target), float(direction), 0.0, days))
                    start = stop
    return caused, risk, sparked, due, links[:row]


@inlined
def _record(table: np.ndarray, row: int, values: tuple) -> int:
    if row == len(table):
        return row
    for column in range(len(values)):
        table[row, column] = values[column]
    return row + 1


@kernel
def spot_intensities(observation: ObservationModel, times: np.ndarray) -> np.ndarray:
    """[spot, state]: from flaming cells, and from smouldering ones."""
    total = np.zeros((observation.spots, 2))
    for cell in range(len(times)):
        for link in range(observation.first[cell], observation.first[cell + 1]):
            state = int(observation.time[link] >= times[cell, 1])
            total[observation.spot[link], state] += _intensity(observation, link, _life(times, cell))
    return total


@kernel
def simulate(spread: SpreadRates, times: np.ndarray, start: float, rng: Generator) -> None:
    """Carry the fire on from `start` to the end, exactly, with no seeds. A cell ignites at the first passage to it."""
    queue = [(times[cell, 0], cell) for cell in range(len(times)) if start < times[cell, 2] < np.inf]
    dose = rng.standard_exponential()  # what is left of it after one cell serves the next
    for cell in range(len(times)):
        before = _sparked(spread, cell, start)
        more = _sparked(spread, cell, spread.end) - before
        if dose < more:
            queue.append((_spark_time(spread, cell, before + dose), cell))
            dose = more + rng.standard_exponential()
        dose -= more
    heapq.heapify(queue)
    while queue:
        time, cell = heapq.heappop(queue)
        if time > start:
            if times[cell, 0] < np.inf or spread.ground[cell] == 0:
                continue
            times[cell, 0], times[cell, 1], times[cell, 2] = _new_life(spread, time, rng)
        life = _life(times, cell)
        for direction, offset in enumerate(spread.offsets):
            target = cell + offset
            if times[target, 0] == np.inf:
                dose = rng.standard_exponential() + _exposure(spread, target, direction, life, start)
                if dose < _exposure(spread, target, direction, life, spread.end):
                    heapq.heappush(queue, (_passage(spread, target, direction, life, dose), target))


@kernel
def add_touched(total: np.ndarray, cells: np.ndarray, due: np.ndarray, touch: np.ndarray) -> None:
    """Add to a map the probability that a footprint touches each cell, where these `cells` have hot spots `due`."""
    rows, columns = total.shape
    reach = len(touch) // 2
    expected = np.zeros((rows + 2 * reach, columns + 2 * reach))
    for at, cell in enumerate(cells):
        for down in range(len(touch)):
            for across in range(len(touch)):
                expected[cell // columns + down, cell % columns + across] += due[at] * touch[down] * touch[across]
    for row in range(rows):
        for column in range(columns):
            mean = expected[row + reach, column + reach]
            if mean > 0:
                chance = -np.expm1(-mean) if reach else min(mean, 1.0)
                total[row, column] += chance
