"""Each segment's uniformised generator, for a block of sixteen at once."""

from app.inference.gibbs.kernels.arrays import FREE, HALVINGS, Topology, Values, Workspace
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined
from app.kernels.lanes import Lanes, anywhere, double, get, lane_numbers, larger, put, read, summed, where
from app.kernels.rate import contact_rate


@inlined
def set_matrices(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, node: int, count: int,
    beta: float, workspace: Workspace,
) -> tuple[float, bool]:  # fmt: skip
    """Fill `matrices` and `mean_ticks`. Returns the sum of those, and whether some are too many for one series.

    The matrix of a recorded jump holds the rates of all the jumps into its state.
    """
    matrices, row, ticks, too_many = workspace.matrices, read(topology.row, node), double(0.0), False
    for block in range(count_blocks(count)):
        steps, widths, largest = get(workspace.step, block), get(workspace.width, block), double(0.0)
        first, last = epochs_of(topology, block, count, workspace)
        for epoch in range(first, last + 1):
            begun = steps >= (read(topology.epoch_starts, epoch) if epoch > first else 0)
            for state in range(len(targets)):
                for exit in range(len(targets[0])):
                    rate = contact_rate(double(0.0), values.table, row, epoch, state, exit, workspace.mixed, block)
                    put(matrices, block, state, exit + 1, where(begun, rate, get(matrices, block, state, exit + 1)))
        for state in range(len(targets)):
            total = double(0.0)
            for channel in range(len(channels)):
                share = beta * read(topology.infectious, channel, state + 1)
                total += larger(get(workspace.hazard, channel, block), 0.0) * share
            for exit in range(len(targets[0])):
                rate, allowed = (
                    get(matrices, block, state, exit + 1),
                    allows(topology, node, block, targets[state][exit], workspace),
                )
                put(matrices, block, state, exit + 1, where(allowed, rate * exposure(block, workspace), 0.0))
                total += rate
            put(matrices, block, state, 0, total)
            largest = larger(largest, total)
        for state in range(len(targets)):
            put(matrices, block, state, 0, (largest - get(matrices, block, state, 0)) * widths)
        own = where(held(block, count), largest * widths, 0.0)
        put(workspace.mean_ticks, block, own)
        ticks += own
        too_many |= anywhere(own > read(values.limits, 2**HALVINGS - 1))
    return summed(ticks), too_many


@inlined
def count_blocks(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH


@inlined
def held(block: int, count: int) -> Lanes:
    """The lanes that hold one of `count` segments. The others hold what an earlier node left."""
    return lane_numbers() < count - block * WIDTH


@inlined
def epochs_of(topology: Topology, block: int, count: int, workspace: Workspace) -> tuple[int, int]:
    """The first and the last."""
    first, last = read(workspace.step, block, 0), read(workspace.step, block, min(count - block * WIDTH, WIDTH) - 1)
    return read(topology.epochs, first), read(topology.epochs, last)


@inlined
def allows(topology: Topology, node: int, block: int, target: int, workspace: Workspace) -> Lanes:
    """Where the node may jump to `target`."""
    jumps = get(workspace.jump, block)
    return ((jumps == FREE) & (get(workspace.step, block) >= read(topology.followed, node, target))) | (jumps == target)


@inlined
def exposure(block: int, workspace: Workspace) -> Lanes:
    """The factor from a rate to its entry of the matrix."""
    return where(get(workspace.jump, block) == FREE, get(workspace.width, block), 1.0)
