"""The hidden states of a simulated study, for scoring."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.model.study import NO_RESULT
from datamodules.study.population import Population

FORM = "Give an .npz file with `times` [time] and `truth` [series, time, node], as simulate writes it."


@dataclass(frozen=True)
class Truth:
    """The arrays of `data.truth`, in the order of the study's series and nodes."""

    times: Float[np.ndarray, " time"]
    states: Int[np.ndarray, "series time node"]
    tolerance: float

    def known_times(
        self, series: int, nodes: Int[np.ndarray, " node"], start: float, end: float
    ) -> Float[np.ndarray, " report"]:
        """Series with their own times share one time axis, most of which says nothing about this one."""
        inside = (self.times >= start - self.tolerance) & (self.times <= end + self.tolerance)
        inside &= (self.states[series][:, nodes] != NO_RESULT).any(1)
        return np.unique(self.times[inside].clip(start, end))

    def at(
        self, series: int, nodes: Int[np.ndarray, " node"], times: Float[np.ndarray, " report"]
    ) -> Int[np.ndarray, "report node"]:
        """NO_RESULT at the times that the file lacks."""
        nearest = np.searchsorted(self.times[:-1] + np.diff(self.times) / 2, times)
        states = self.states[series, nearest[:, None], nodes]
        states[np.abs(self.times[nearest] - times) > self.tolerance] = NO_RESULT
        return states


def read_truth(path: str, population: Population, node_order: list[str], num_states: int) -> Truth:
    """`node_order` is the order of the node axis when the file has no `nodes` array."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file))
        times = arrays["times"]
        states = arrays["truth"]
    except Exception as error:  # a damaged archive has errors of many kinds
        raise InputError(f"data.truth: {path} cannot be read ({error}). {FORM}") from None
    if states.ndim != 3 or not states.size or times.shape != states.shape[1:2]:
        raise InputError(f"data.truth: {path} has `times` {times.shape} and `truth` {states.shape}. {FORM}")
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise InputError(f"data.truth: the `times` of {path} must be increasing numbers. Sort them, and `truth` too.")
    if not np.isin(states, np.arange(NO_RESULT, num_states)).all():
        raise InputError(
            f"data.truth: `truth` in {path} must hold state numbers: 0 to {num_states - 1}, or -1 if unknown."
        )

    for axis, name, labels, usual in (
        (0, "series", population.series_labels, population.series_labels.names),
        (2, "nodes", population.node_labels, node_order),
    ):
        stored = np.ravel(arrays.get(name, usual)).astype(str)
        if len(stored) != states.shape[axis]:
            raise InputError(
                f"data.truth: `truth` in {path} has {states.shape[axis]} {name}, but there are {len(stored)} labels "
                f"for them. Add a `{name}` array with one label each."
            )
        order = np.full(len(labels) + 1, -1)  # the last is for those that the study lacks
        order[list(map(labels.find, stored))] = range(len(stored))
        for absent in np.flatnonzero(order[:-1] < 0):
            raise InputError(f"data.truth: the `{name}` of {path} lack `{labels.names[absent]}`. Give this study's.")
        states = states.take(order[:-1], axis)
    rounding = max(2 * np.finfo(np.result_type(times, 1.0)).eps, 1e-13) * np.abs(times).max()
    return Truth(times.astype(float), states.astype(np.int8), rounding + 1e-9 * np.ptp(times))
