"""Holding a path to recorded jumps whose times are hidden: exactly one in each window, and none elsewhere.

A node's state often shows whether it has made such a jump, as I and R do for the jump into I of an SIR model. Where it
does not, as with reinfection, the state is extended by a *counter* of those jumps, modulo a small number. Either way,
a record then only says which states a node may jump to in each step, and which it may be in at each knot.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from app.common.errors import InputError
from app.model.batch import Batch
from app.model.rates import Rates
from app.model.record import Record
from app.model.study import Group


class JumpCounter(NamedTuple):
    """Of the jumps into `states`."""

    states: list[int]
    modulus: int
    digit: Int[np.ndarray, " extended"]  # its value in each extended state
    implied: bool  # by the model's own state, so that it extends nothing


class ExtendedStates:
    """The model's states, repeated for each of the `copies` values of the counters that these groups need.

    Attributes:
        base: The model's state in each extended one.
        targets: ``[extended, exit]``, like `Rates.targets`.
        longest_chain: The most jumps from one extended state to another.
    """

    def __init__(self, rates: Rates, groups: Sequence[Group]) -> None:
        targets = rates.targets.cpu().numpy()
        implied, counted = _plan(targets, [group.record for group in groups if group.record])
        self.copies = int(np.prod([modulus for _, modulus in counted]))
        self.size = self.copies * len(targets)
        stride = len(targets)
        if self.size > np.iinfo(np.int8).max:
            raise InputError("Too many recorded jumps of one node share a date. Give finer dates and data.resolution.")
        extended = np.arange(self.size)
        self.base = extended % len(targets)
        entered = targets[self.base]
        self.targets = entered + (extended - self.base)[:, None]
        self.longest_chain = self.size - 1 if counted else rates.longest_chain
        self.counters = [JumpCounter([state], 2, after[self.base], True) for state, after in implied.items()]
        for states, modulus in counted:
            digit = extended // stride % modulus
            ticks = np.isin(entered, states) & (entered != self.base[:, None])
            self.targets += ticks * stride * ((digit + 1) % modulus - digit)[:, None]
            self.counters.append(JumpCounter(states, modulus, digit, False))
            stride *= modulus

    def masks(self, batch: Batch) -> tuple[Bool[np.ndarray, "node step state"], Bool[np.ndarray, "node time state"]]:
        """The extended states that a node may jump to in each step, exact times aside, and be in at each knot."""
        record = batch.record
        assert record is not None
        followed = np.pad(record.followed, [(0, 0), (0, self.size)])[:, self.base]
        allowed = followed[:, None] <= np.arange(batch.num_steps)[:, None]
        fits = np.ones((len(allowed), batch.num_steps + 1, self.size), bool)
        closes = record.steps + 1

        def by_knot(chosen: np.ndarray, knots: np.ndarray) -> Int[np.ndarray, "node time 1"]:
            counts = np.zeros((*fits.shape[:2], 1), np.int32)
            np.add.at(counts, (record.nodes[chosen], knots[chosen]), 1)
            return counts.cumsum(1)

        for states, modulus, digit, implied in self.counters:
            own = np.isin(record.states, states)
            hidden = own & ~record.exact
            ahead = (digit - by_knot(own, closes)) % modulus  # the jumps made in windows that are still open
            for state in states:
                into = hidden & (record.states == state)
                pending = by_knot(into, record.opens) - by_knot(into, closes)
                allowed |= ((self.base == state) & (ahead > 0) & (ahead <= pending))[:, :-1]
            opened = by_knot(hidden, record.opens)
            closed = by_knot(hidden, closes)
            node = record.nodes[hidden]
            knot = closes[hidden]
            fits[node, knot] &= ahead[node, knot] <= opened[node, knot - 1] - closed[node, knot]
            # A counter starts at 0, or at 1 where the first state stands for a jump.
            first = np.zeros_like(fits[:, 0])
            starts = hidden & record.may_start
            first[record.nodes[starts], record.states[starts]] = True
            fits[:, 0] &= (digit == first[:, self.base]) | (implied & (opened[:, -1] == 0))
        return allowed, fits

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From extended states on the last axis to the model's."""
        return values.reshape(*values.shape[:-1], self.copies, self.size // self.copies).sum(-2)


def _plan(
    targets: Int[np.ndarray, "state exit"], records: list[Record]
) -> tuple[dict[int, Bool[np.ndarray, " state"]], list[tuple[list[int], int]]]:
    """The states whose jump is implied, each with those that imply it; and each counter's states and modulus."""
    if not records:
        return {}, []
    record = Record.joined(records)
    implied = {}
    counted = []
    itself = np.eye(len(targets), dtype=bool)
    leads = itself[targets].any(1) & ~itself
    reach = np.linalg.matrix_power(leads | itself, len(targets))
    hidden = record.latest > record.times
    for state in np.unique(record.states[hidden]).tolist():
        after = reach[state]
        bypassed = (leads[~after] & after & ~itself[state]).any()
        repeated = leads[after, state].any() or not np.diff(record.nodes[record.states == state]).all()
        if bypassed or repeated:
            counted.append(state)
        else:
            implied[state] = after

    def overlap(states: list[int]) -> int:
        """The most windows of one node that are open at once, if none lies strictly within another."""
        chosen = hidden & np.isin(record.states, states)
        most = 1
        nodes = record.nodes[chosen]
        opens = record.times[chosen]
        closes = record.latest[chosen]
        while ((nodes[most:] == nodes[:-most]) & (opens[most:] < closes[:-most])).any():
            most += 1
        return most

    # One counter serves all states if it can never be in doubt which jump it has counted.
    followed = record.until[record.nodes][:, counted] >= record.latest[:, None]
    if counted and overlap(counted) == 1 and followed[hidden].all():
        return implied, [(counted, 2)]
    return implied, [([state], 1 + overlap([state])) for state in counted]
