"""The lengths of the arrays' last axes. Once they are tested the compiler knows them, and an index is cheap.

That saves an eighth of a sweep's time.
"""

from app.inference.gibbs.kernels.arrays import Paths, SufficientStatistics, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import ends_in
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined


@inlined
def in_shape(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, paths: Paths,
    stats: SufficientStatistics, workspace: Workspace,
) -> bool:  # fmt: skip
    states = len(targets)
    moves = 1 + len(targets[0])
    count = len(channels)
    table = (states, moves - 1, 1 + count)
    by_channel = (count,)
    by_state = (states,)
    lanes = (WIDTH,)
    vectors = (states, WIDTH)
    matrices = (states, moves, WIDTH)
    return (
        ends_in(values.table, table) & ends_in(stats.table_gradient, table) & ends_in(values.slopes, (states, count))
        & ends_in(topology.infectious, (count, 1 + states)) & ends_in(workspace.on_neighbour, (count, 1))
        & ends_in(values.potentials, by_state) & ends_in(workspace.allowed, vectors)
        & ends_in(workspace.factor, by_state) & ends_in(values.reference, by_channel)
        & ends_in(values.received, by_channel) & ends_in(values.sent, by_channel) & ends_in(paths.force, by_channel)
        & ends_in(stats.pressure, by_channel) & ends_in(workspace.rest, by_channel)
        & ends_in(workspace.around, by_channel) & ends_in(workspace.burden, by_channel)
        & ends_in(workspace.linked, by_channel) & ends_in(workspace.width, lanes) & ends_in(workspace.step, lanes)
        & ends_in(workspace.jump, lanes) & ends_in(workspace.pressure, lanes) & ends_in(workspace.hazard, lanes)
        & ends_in(workspace.pressure_gradient, lanes) & ends_in(workspace.mean_ticks, lanes)
        & ends_in(workspace.terms, lanes) & ends_in(workspace.mixed, (count, workspace.mixed.shape[1], WIDTH))
        & ends_in(workspace.series, vectors) & ends_in(workspace.ends, vectors) & ends_in(workspace.begins, vectors)
        & ends_in(workspace.laws, vectors) & ends_in(workspace.matrices, matrices)
        & ends_in(workspace.matrix_gradient, matrices) & ends_in(workspace.transitions, (states, states, WIDTH))
    )  # fmt: skip
