"""The lengths of the arrays' last axes. Once they are tested the compiler knows them, and an index is cheap."""

from app.inference.gibbs.kernels.arrays import Layout, Paths, Scratch, Tally, Values
from app.inference.gibbs.kernels.pointers import ends_in
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined


@inlined
def in_shape(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, paths: Paths, tally: Tally,
    scratch: Scratch,
) -> bool:  # fmt: skip
    states, moves, count = len(targets), 1 + len(targets[0]), len(channels)
    table, by_channel, by_state = (states, moves - 1, 1 + count), (count,), (states,)
    lanes, vectors, matrices = (WIDTH,), (states, WIDTH), (states, moves, WIDTH)
    return (
        ends_in(values.table, table) & ends_in(tally.in_table, table) & ends_in(values.slopes, (states, count))
        & ends_in(layout.feeds, (count, 1 + states)) & ends_in(scratch.on_neighbour, (count, 1))
        & ends_in(values.potentials, by_state) & ends_in(layout.followed, by_state) & ends_in(scratch.factor, by_state)
        & ends_in(values.reference, by_channel) & ends_in(values.received, by_channel)
        & ends_in(values.sent, by_channel) & ends_in(paths.felt, by_channel) & ends_in(tally.pressure, by_channel)
        & ends_in(scratch.rest, by_channel) & ends_in(scratch.linked, by_channel)
        & ends_in(scratch.width, lanes) & ends_in(scratch.step, lanes) & ends_in(scratch.jump, lanes)
        & ends_in(scratch.pressure, lanes) & ends_in(scratch.hazard, lanes) & ends_in(scratch.in_pressure, lanes)
        & ends_in(scratch.mean_ticks, lanes) & ends_in(scratch.terms, lanes)
        & ends_in(scratch.mixed, (count, scratch.mixed.shape[1], WIDTH))
        & ends_in(scratch.series, vectors) & ends_in(scratch.ends, vectors) & ends_in(scratch.begins, vectors)
        & ends_in(scratch.laws, vectors) & ends_in(scratch.matrices, matrices) & ends_in(scratch.in_matrices, matrices)
        & ends_in(scratch.transitions, (states, states, WIDTH))
    )  # fmt: skip
