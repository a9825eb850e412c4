"""What the kernels work on. They allocate nothing: when an array is full they return, and the caller grows it."""

from typing import NamedTuple

import numpy as np

DONE, EVENTS_FULL, SEGMENTS_FULL, JUMPS_FULL, MISSHAPEN = range(5)
HALVINGS = 5  # `Values.limits` has 2 to this power entries
OUTSIDE = -1  # the state of a neighbour whose link does not hold
FREE = -1  # the `jump` of a segment in which time passes. Any other has no width, and is a recorded jump to that state
# A pool's sums for one step. At its start and its end: the sources' infectivity, and their number. The integral of
# the members' slopes. For each end, the jumps that it caused: of members that are no source there, and that are.
WEIGHT = 0
SOURCES = 2
EXPOSED = 4
CAUSED = 5
SUMS = 9

NEIGHBOUR = np.dtype([("other", np.int32), ("start", np.int32), ("stop", np.int32)])
EVENT = np.dtype([("time", "f8"), ("link", "i4"), ("jump", "i4"), ("via", "i4"), ("before", "i2"), ("after", "i2")])
NEAR = -1  # the `via` of an event on a node's own link. One on a neighbour's link has the link to that neighbour


class Topology(NamedTuple):
    """A batch, apart from any parameter. Its *knots* are the times of its results, reports and changes."""

    knots: np.ndarray  # group time, since the group's start
    lengths: np.ndarray  # group: steps before the padding
    group: np.ndarray  # node
    entry: np.ndarray  # node: its first step
    epochs: np.ndarray  # step
    epoch_starts: np.ndarray  # epoch + 1: its first step
    row: np.ndarray  # node: in `Values.table`
    infectious: np.ndarray  # channel, 1 + state: 1 if a neighbour in that state presses; OUTSIDE comes first
    first: np.ndarray  # node + 1: node i's links are at first[i]:first[i + 1]
    links: np.ndarray  # link: a NEIGHBOUR, for the steps start:stop
    base: np.ndarray  # state: the model's own, as the kernels work on `ExtendedStates`
    allowed: np.ndarray  # node step state: whether its record lets it jump there; empty with no records
    fits: np.ndarray  # node time state: and be there
    first_recorded: np.ndarray  # node + 1, like `first`: the jumps at exact times
    recorded_times: np.ndarray  # recorded
    recorded_states: np.ndarray  # recorded


class Pools(NamedTuple):
    """One chain's pools. A *membership* is a layer with pools, together with a channel that acts along it."""

    of: np.ndarray  # node membership: its pool, or -1
    channel: np.ndarray  # membership
    exit: np.ndarray  # node: the step after its last with contacts
    infectivity: np.ndarray  # row epoch channel
    sums: np.ndarray  # pool step SUMS
    infectivity_gradient: np.ndarray  # that of the statistics


class Values(NamedTuple):
    """A model on a batch."""

    table: np.ndarray  # row epoch state exit column; see `contact_rate`
    slopes: np.ndarray  # row epoch state channel: summed over the exits
    received: np.ndarray  # link channel: the weight with which the other node acts on this one
    sent: np.ndarray  # link channel: and this one on the other
    initial: np.ndarray  # node state
    potentials: np.ndarray  # node time state
    reference: np.ndarray  # node step channel: what is felt at a `beta` of 0
    limits: np.ndarray  # the most ticks of the uniformised clock that 1, 2, ... terms of the series cover
    spare_terms: int  # a chain of several jumps needs so many more, however short the segment


class Paths(NamedTuple):
    """One chain. Node i's jumps are at ``first[i]:first[i] + jumps[i]``."""

    start: np.ndarray  # node: its first state
    first: np.ndarray  # node
    jumps: np.ndarray  # node
    times: np.ndarray  # jump
    states: np.ndarray  # jump: the state that it leads to
    force: np.ndarray  # jump channel: the pressure of the node's links just then
    cause: np.ndarray  # jump: where in `Pools.sums` it is counted, or -1


class SufficientStatistics(NamedTuple):
    """Weighted sums over the sweeps. Each term is an expectation over one node's path, given the others."""

    marginals: np.ndarray  # node time state
    table_gradient: np.ndarray  # the score, like `Values.table`. If it is empty, no score is kept
    link_gradient: np.ndarray  # and like `Values.received`; it may be empty
    beta_gradient: np.ndarray  # node: the derivative of the log-likelihood in the inverse temperature
    pressure: np.ndarray  # node step channel: the integral of what is felt
    evidence: np.ndarray  # node: the latest log normaliser, which at a `beta` of 0 is the node's log-likelihood
    infectivity_gradient: np.ndarray  # the score through the pools, like `Pools.infectivity`; it may be empty
    curve_gradient: np.ndarray  # and like the fields of `Responses`
    dilution_gradient: np.ndarray


class Workspace(NamedTuple):
    """Sixteen segments make a *block*, with one in each lane. A state's *moves* are to stay, and then its exits."""

    moves: np.ndarray  # state move 2: each move and the state that it leads to, in the order of those states
    # The events around one node.
    gathered: np.ndarray  # event: an EVENT, which changes a neighbour's state
    events: np.ndarray  # the same, in order of time
    buckets: np.ndarray  # event + 1
    segment_of: np.ndarray  # event: the number of segments before it
    rest: np.ndarray  # event channel: the pressure on a jumping neighbour from all but this node
    neighbours: np.ndarray  # event: the present state of each of the node's links
    around: np.ndarray  # event channel: with responses, the pressure on each of those from all but this node
    burden: np.ndarray  # event channel: and each one's share of `hazard`
    on_neighbour: np.ndarray  # channel 1: a pressure
    pooled: np.ndarray  # channel: the pools' pressure
    # Its segments.
    start: np.ndarray  # segment
    knot: np.ndarray  # segment: the one at its end, or -1
    factor: np.ndarray  # segment state: the potential at its end
    linked: np.ndarray  # segment channel: the links' part of the pressure
    weight_gradient: np.ndarray  # segment 2 channel: the derivative of the pools' log factor in the node's infectivity
    width: np.ndarray  # block lane
    step: np.ndarray  # block lane
    jump: np.ndarray  # block lane: FREE, or the state that is entered
    allowed: np.ndarray  # block state lane: 1 if the node may jump to the state
    pressure: np.ndarray  # channel block lane: what is felt
    mixed: np.ndarray  # channel block lane: with the reference, as the inverse temperature says
    hazard: np.ndarray  # channel block lane: what the node adds to its neighbours' rates, if it presses
    # Their series.
    matrices: np.ndarray  # block state move lane: the generator times the width, plus the ticks on the diagonal
    mean_ticks: np.ndarray  # block lane: of the uniformised clock
    terms: np.ndarray  # block lane: after the first
    first_term: np.ndarray  # block + 1: its place in `series`
    series: np.ndarray  # term state lane: the partial sums, outermost first
    transitions: np.ndarray  # block + 1, state state lane: the whole sum, as a matrix
    # The passes over them.
    ends: np.ndarray  # block state lane: the likelihood of all that follows, from the segment's end
    begins: np.ndarray  # block state lane: the law at its start, given all before
    first_law: np.ndarray  # 2 state: with the later results, and without
    laws: np.ndarray  # 2 state lane: `begins` after so many ticks, and one more
    matrix_gradient: np.ndarray  # state move lane: the derivative in one block's matrices
    pressure_gradient: np.ndarray  # channel, block + 1, lane
    ended: np.ndarray  # segment: the drawn state at its end
    ticks: np.ndarray  # term
    visited: np.ndarray  # term
