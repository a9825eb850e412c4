"""The cells' jump times in continuous time: a Metropolis-Hastings sweep, its tallies, and exact simulation.

A cell's `times` are when it ignites, stops flaming and stops smouldering; all are infinite if it never ignites.
Cell i ignites at the rate  spark + fuel[i] * sum over neighbours j of rate(t, direction) * heat(j, t),
where heat is 1 while j flames and `creep` while it smoulders. Cells are numbered by rows, and those on the border
never burn. numba's cache sees only a kernel's own file, so the kernels and their constants stay together here.
"""

import heapq

import numba
import numpy as np
from numpy.random import Generator

from app.fire.whole.tables import Sight, Spread

SLOTS = 4  # parts of a day, in each of which the rates are constant
STAGES = 3  # exponential stages of flaming
LEAD = 0.1  # days by which a proposed source precedes a cell that has none

Life = tuple[float, float, float]  # a cell's times

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined = numba.njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)


@inlined
def _integral(clock: np.ndarray, direction: int, time: float) -> float:
    slot = np.uintp(time * SLOTS)
    return clock[slot, direction, 0] + clock[slot, direction, 1] * time


@inlined
def _exposure(spread: Spread, direction: int, life: Life, until: float) -> float:
    """The integrated rate from a cell towards a neighbour."""
    if until <= life[0]:
        return 0.0
    flamed = _integral(spread.clock, direction, min(life[1], until))
    total = flamed - _integral(spread.clock, direction, life[0])
    if until > life[1]:
        total += spread.creep * (_integral(spread.clock, direction, min(life[2], until)) - flamed)
    return total


@inlined
def _rate(spread: Spread, direction: int, life: Life, time: float) -> float:
    if not life[0] < time < life[2] or time > spread.end:
        return 0.0
    return spread.clock[np.uintp(time * SLOTS), direction, 1] * (1.0 if time < life[1] else spread.creep)


@inlined
def _passage(spread: Spread, direction: int, life: Life, dose: float) -> float:
    """When the exposure reaches `dose`."""
    clock, flamed = spread.clock, _exposure(spread, direction, life, min(life[1], spread.end))
    start, dose = (life[0], dose) if dose < flamed else (life[1], (dose - flamed) / spread.creep)
    goal, slot = _integral(clock, direction, start) + dose, int(start * SLOTS)
    while slot + 1 < len(clock) and _integral(clock, direction, (slot + 1) / SLOTS) < goal:
        slot += 1
    return (goal - clock[slot, direction, 0]) / clock[slot, direction, 1]


@inlined
def _life(times: np.ndarray, cell: int) -> Life:
    return times[cell, 0], times[cell, 1], times[cell, 2]


@inlined
def _flames(spread: Spread, rng: Generator) -> float:
    total = 0.0
    for _ in range(STAGES):
        total += rng.standard_exponential()
    return total * spread.flaming / STAGES


@inlined
def _new_life(spread: Spread, ignition: float, rng: Generator) -> Life:
    if ignition >= spread.end:
        return np.inf, np.inf, np.inf
    flamed = ignition + _flames(spread, rng)
    return ignition, flamed, flamed + rng.standard_exponential() * spread.smouldering


@inlined
def _glow(sight: Sight, link: int, life: Life) -> float:
    time = sight.time[link]
    return sight.glow[link, np.uintp(time >= life[1])] * (life[0] <= time < life[2])


@inlined
def _own(spread: Spread, times: np.ndarray, cell: int, ignition: float) -> tuple[float, float]:
    """The log density of a cell's ignition time given its neighbours, and their rate towards it then."""
    until, exposure, rate = min(ignition, spread.end), 0.0, 0.0
    for direction in range(len(spread.offsets)):
        source = _life(times, cell - spread.offsets[direction])
        if source[0] < until:
            exposure += _exposure(spread, direction, source, until)
            rate += _rate(spread, direction, source, ignition)
    survival = -spread.fuel[cell] * exposure - spread.spark * until
    return survival + (np.log(spread.fuel[cell] * rate + spread.spark) if ignition < np.inf else 0.0), rate


@inlined
def _others(
    spread: Spread, sight: Sight, times: np.ndarray, pressure: np.ndarray, load: np.ndarray, cell: int, life: Life
) -> float:
    """The log density of the neighbours and the hot spots, as far as it depends on this cell's life."""
    total, product = 0.0, 1.0
    for direction in range(len(spread.offsets)):
        target = cell + spread.offsets[direction]
        ignition, fuel = times[target, 0], spread.fuel[target]
        total -= fuel * _exposure(spread, direction, life, min(ignition, spread.end))
        if ignition < np.inf:
            product *= fuel * (pressure[target] + _rate(spread, direction, life, ignition)) + spread.spark
    for link in range(sight.first[cell], sight.first[cell + 1]):
        product *= load[sight.spot[link]] + _glow(sight, link, life) + sight.clutter
        if not 1e-200 < product < 1e200:
            total, product = total + np.log(product), 1.0
    ticks, expected = sight.ticks, sight.expected
    lit, flamed = np.uintp(min(life[0], spread.end) * ticks), np.uintp(min(life[1], spread.end) * ticks)
    out = np.uintp(min(life[2], spread.end) * ticks)
    return total + np.log(product) - (expected[flamed, 0] - expected[lit, 0] + expected[out, 1] - expected[flamed, 1])


@inlined
def _share(
    spread: Spread,
    sight: Sight,
    times: np.ndarray,
    pressure: np.ndarray,
    load: np.ndarray,
    cell: int,
    life: Life,
    sign: float,
) -> None:
    """Add the cell to its neighbours' rates at their ignitions and to the hot spots' intensities, or take it out."""
    if life[0] < np.inf:
        for direction in range(len(spread.offsets)):
            target = cell + spread.offsets[direction]
            pressure[target] = max(pressure[target] + sign * _rate(spread, direction, life, times[target, 0]), 0.0)
        for link in range(sight.first[cell], sight.first[cell + 1]):
            load[sight.spot[link]] = max(load[sight.spot[link]] + sign * _glow(sight, link, life), 0.0)


@inlined
def _stays(spread: Spread, life: Life) -> float:
    flamed = life[1] - life[0]
    return (STAGES - 1) * np.log(flamed) - STAGES * flamed / spread.flaming - (life[2] - life[1]) / spread.smouldering


@inlined
def _from_neighbours(spread: Spread, times: np.ndarray, cell: int, rng: Generator) -> Life:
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
def _update(
    spread: Spread, sight: Sight, times: np.ndarray, pressure: np.ndarray, load: np.ndarray, cell: int, rng: Generator
) -> None:
    life, new = _life(times, cell), _from_neighbours(spread, times, cell, rng)
    first, earliest = cell, np.inf
    for offset in spread.offsets:
        if times[cell + offset, 0] < earliest:
            first, earliest = cell + offset, times[cell + offset, 0]
    if life[0] == new[0] == np.inf and (earliest == np.inf or pressure[first] > 1e-9):
        return
    _share(spread, sight, times, pressure, load, cell, life, -1.0)
    now = _others(spread, sight, times, pressure, load, cell, life)
    then = _others(spread, sight, times, pressure, load, cell, new)
    if then - now > -rng.standard_exponential():
        life, now = new, then
    own = _own(spread, times, cell, life[0])[0]

    # The model would hardly ever propose a source for a neighbour that has none, so this move adds or removes one.
    if earliest < np.inf and pressure[first] <= 1e-9 and (life[0] < earliest or life[0] == np.inf):
        born = life[0] == np.inf
        ignition = earliest - LEAD * rng.standard_exponential() if born else np.inf
        if ignition > 0:
            new = _new_life(spread, ignition, rng)
            proposal = -np.log(LEAD) - (earliest - min(ignition, life[0])) / LEAD
            then, mine = _others(spread, sight, times, pressure, load, cell, new), _own(spread, times, cell, new[0])[0]
            if then + mine - now - own + (-proposal if born else proposal) > -rng.standard_exponential():
                life, now, own = new, then, mine

    for move in range(3 if life[0] < np.inf else 0):
        mine, prior = own, 0.0
        if move == 0:  # shift the flames
            step = rng.standard_normal() * spread.flaming * (0.15 if rng.random() < 0.5 else 1.0)
            new = life[0] + step, life[1] + step * (rng.random() < 0.5), life[2]
            if not 0 < new[0] < min(new[1], spread.end) or new[1] >= new[2]:
                continue
            mine, prior = _own(spread, times, cell, new[0])[0], _stays(spread, new) - _stays(spread, life)
        elif move == 1:  # draw their length again
            flamed = life[0] + _flames(spread, rng)
            new = life[0], flamed, flamed + life[2] - life[1]
        else:  # and that of the smouldering
            new = life[0], life[1], life[1] + rng.standard_exponential() * spread.smouldering
        then = _others(spread, sight, times, pressure, load, cell, new)
        if then + mine + prior - now - own > -rng.standard_exponential():
            life, now, own = new, then, mine
    times[cell, 0], times[cell, 1], times[cell, 2] = life
    pressure[cell] = _own(spread, times, cell, life[0])[1]
    _share(spread, sight, times, pressure, load, cell, life, 1.0)


@kernel
def sweep(spread: Spread, sight: Sight, times: np.ndarray, cells: np.ndarray, count: int, rng: Generator) -> tuple:
    """Update each of `cells` in turn, `count` times. Returns each cell's rate at ignition, and each spot's load."""
    pressure, load = np.zeros(len(times)), np.zeros(sight.spots)
    for cell in range(len(times)):
        _share(spread, sight, times, pressure, load, cell, _life(times, cell), 1.0)
    for _ in range(count):
        for cell in cells:
            _update(spread, sight, times, pressure, load, cell, rng)
    return pressure, load


@kernel
def tally_spread(spread: Spread, times: np.ndarray, pressure: np.ndarray, rng: Generator) -> tuple:
    """Draw each ignition's cause. Returns ignitions and days at risk [slot, direction, state], then by cell."""
    shape = len(spread.clock) + 1, len(spread.offsets), 2
    caused, part, whole, by_cell = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros((len(times), 2))
    for cell in np.flatnonzero(times[:, 0] < np.inf):
        life = _life(times, cell)
        draw = rng.random() * (pressure[cell] + spread.spark / spread.fuel[cell])
        for direction, offset in enumerate(spread.offsets):
            rate = _rate(spread, direction, _life(times, cell - offset), life[0])
            if 0 <= draw < rate:
                caused[int(life[0] * SLOTS), direction, int(life[0] >= times[cell - offset, 1])] += 1
                by_cell[cell, 0] = 1
            draw -= rate
            until, fuel = min(times[cell + offset, 0], spread.end), spread.fuel[cell + offset]
            by_cell[cell + offset, 1] += fuel * _exposure(spread, direction, life, until)
            for state in range(2):
                if life[state] < until:
                    for time, weight in ((life[state], fuel), (min(life[state + 1], until), -fuel)):
                        slot = int(time * SLOTS)
                        part[slot, direction, state] += weight * ((slot + 1) / SLOTS - time)
                        whole[slot + 1, direction, state] += weight / SLOTS
    for slot in range(1, len(whole)):
        whole[slot] += whole[slot - 1]
    return caused[:-1], np.maximum(part + whole, 0)[:-1], by_cell


@kernel
def tally_sight(sight: Sight, times: np.ndarray, load: np.ndarray, end: float) -> tuple:
    """Each spot's shares due to flaming and to smouldering cells, and the cells in those states at each tick."""
    shares, changes = np.zeros((sight.spots, 2)), np.zeros((len(sight.expected) + 1, 2))
    for cell in np.flatnonzero(times[:, 0] < np.inf):
        life = _life(times, cell)
        for link in range(sight.first[cell], sight.first[cell + 1]):
            spot = sight.spot[link]
            shares[spot, int(sight.time[link] >= life[1])] += _glow(sight, link, life) / (load[spot] + sight.clutter)
        for state in range(2):
            changes[int(min(life[state], end) * sight.ticks) + 1, state] += 1
            changes[int(min(life[state + 1], end) * sight.ticks) + 1, state] -= 1
    return shares, np.column_stack((changes[:, 0].cumsum(), changes[:, 1].cumsum()))


@kernel
def simulate(spread: Spread, times: np.ndarray, start: float, rng: Generator) -> None:
    """Carry the fire on from `start` to the end, exactly: each cell ignites at the first passage to it."""
    queue = [(times[cell, 0], cell) for cell in np.flatnonzero((times[:, 0] < np.inf) & (times[:, 2] > start))]
    for _ in range(rng.poisson(spread.spark * len(times) * (spread.end - start))):
        queue.append((rng.uniform(start, spread.end), np.intp(rng.random() * len(times))))
    heapq.heapify(queue)
    while queue:
        time, cell = heapq.heappop(queue)
        if time > start:
            if times[cell, 0] < np.inf or spread.fuel[cell] == 0:
                continue
            times[cell] = _new_life(spread, time, rng)
        life = _life(times, cell)
        for direction, offset in enumerate(spread.offsets):
            if times[cell + offset, 0] == np.inf:
                dose = (
                    _exposure(spread, direction, life, start) + rng.standard_exponential() / spread.fuel[cell + offset]
                )
                if dose < _exposure(spread, direction, life, spread.end):
                    heapq.heappush(queue, (_passage(spread, direction, life, dose), cell + offset))
