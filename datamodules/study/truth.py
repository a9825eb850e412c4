"""The hidden states of a simulated study, for scoring."""

import zipfile
import zlib
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.model.study import NO_RESULT
from datamodules.study.nodes import Labels
from datamodules.study.population import Population

FORM = "Give an .npz file with `times` [time] and `truth` [series, time, node], as simulate writes it."


@dataclass(frozen=True)
class Truth:
    """The arrays of `data.truth`, and where they keep the study's series and nodes."""

    times: Float[np.ndarray, " time"]
    states: Int[np.ndarray, "stored_series time stored_node"]
    series: Int[np.ndarray, " series"]  # where the file keeps each of the study's series
    nodes: Int[np.ndarray, " node"]
    tolerance: float

    def known_times(
        self, series: int, nodes: Int[np.ndarray, " node"], start: float, end: float
    ) -> Float[np.ndarray, " report"]:
        """Series with their own times share one time axis, most of which says nothing about this one."""
        inside = (self.times >= start - self.tolerance) & (self.times <= end + self.tolerance)
        inside &= (self.states[self.series[series]][:, self.nodes[nodes]] != NO_RESULT).any(1)
        return np.unique(self.times[inside].clip(start, end))

    def at(
        self, series: int, nodes: Int[np.ndarray, " node"], times: Float[np.ndarray, " report"]
    ) -> Int[np.ndarray, "report node"]:
        """NO_RESULT at the times that the file lacks."""
        nearest = np.searchsorted(self.times[:-1] + np.diff(self.times) / 2, times)
        states = self.states[self.series[series], nearest[:, None], self.nodes[nodes]]
        states[np.abs(self.times[nearest] - times) > self.tolerance] = NO_RESULT
        return states


def read_truth(path: str, population: Population, node_order: list[str], num_states: int) -> Truth:
    """`node_order` is the order of the node axis when the file has no `nodes` array."""
    try:
        with open(path, "rb") as file:
            archive = np.load(file)
            arrays = {name: archive[name] for name in ("times", "truth", "series", "nodes") if name in archive.files}
    except FileNotFoundError:
        raise InputError(f"data.truth: {path} does not exist. {FORM}") from None
    except (OSError, ValueError, EOFError, AttributeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"data.truth: {path} is not an .npz file of numbers and text. {FORM}") from None
    times, states = arrays.get("times", np.empty(0)), arrays.get("truth", np.empty(0))
    if states.ndim != 3 or not states.size or times.shape != states.shape[1:2]:
        raise InputError(f"data.truth: {path} has `times` {times.shape} and `truth` {states.shape}. {FORM}")
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all() or (times[1:] <= times[:-1]).any():
        raise InputError(f"data.truth: the `times` of {path} must be increasing numbers. Sort them, and `truth` too.")
    if states.dtype.kind not in "biuf" or not np.isin(states, np.arange(NO_RESULT, num_states)).all():
        raise InputError(
            f"data.truth: `truth` in {path} must hold state numbers: 0 to {num_states - 1}, or -1 if unknown."
        )

    def positions(name: str, labels: Labels, default: list[str], length: int) -> Int[np.ndarray, " label"]:
        stored = [str(value) for value in arrays[name].astype(str).ravel()] if name in arrays else default
        if len(stored) != length:
            raise InputError(
                f"data.truth: `truth` in {path} has {length} {name}, but there are {len(stored)} labels for them. "
                f"Add a `{name}` array with one label each."
            )
        found = {labels.find(value): index for index, value in enumerate(stored)}
        if absent := [value for index, value in enumerate(labels.names) if index not in found]:
            raise InputError(f"data.truth: the `{name}` of {path} lack `{absent[0]}`. Give the truth of this study.")
        return np.array([found[index] for index in range(len(labels))])

    resolution = 2 * float(np.finfo(times.dtype if times.dtype.kind == "f" else float).eps)
    return Truth(
        times.astype(float),
        states.astype(np.int8),
        positions("series", population.series_labels, population.series_labels.names, states.shape[0]),
        positions("nodes", population.node_labels, node_order, states.shape[2]),
        tolerance=max(resolution, 1e-13) * float(np.abs(times).max()) + 1e-9 * float(np.ptp(times)),
    )
