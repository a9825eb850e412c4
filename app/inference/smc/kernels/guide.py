"""The guide's passes, compiled, with a node in each lane. `app.inference.smc.guide` holds the torch reference."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from app.inference.kernel_inputs import (
    LEAST_TWIST,
    Contacts,
    GuideSettings,
    NodeLinks,
    array,
    as_targets,
    contacts_of,
    links_of,
)
from app.inference.smc.kernels.messages import gather, into_lanes, into_rows, send_marginals, send_pull, set_factor
from app.inference.smc.kernels.node import TINY, NodeChain, forward_backward, new_chain, quick_log, set_sensitivity
from app.kernels import Targets
from app.kernels.arrays import aligned, fill
from app.kernels.jit import kernel, part, unsigned
from app.kernels.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    double,
    get,
    in_lane,
    lane_numbers,
    larger,
    put,
    read,
    single,
    summed,
    where,
)
from app.kernels.rate import contact_rate
from app.kernels.threads import in_parallel
from app.model.batch import Batch
from app.model.contact_rates import ContactRates


class Bundles(NamedTuple):
    """Runs of groups, each cut into blocks with a node in every lane. Spare lanes repeat a node."""

    first_node: np.ndarray  # bundle + 1
    first_block: np.ndarray  # bundle + 1
    lengths: np.ndarray  # bundle: steps before the padding
    interacting: np.ndarray  # bundle
    blocks: np.ndarray  # block, then the nodes, their places in the bundle, their rows and their groups, then lane
    entries: np.ndarray  # block lane

    @classmethod
    def of(cls, contacts: Contacts, fewest_nodes: int = WIDTH * (WIDTH - 1)) -> "Bundles":
        """Small groups are iterated together, so that they fill the lanes."""
        first_node = contacts.first_node
        sizes = np.diff(contacts.first_node)
        bounds = [0]
        while bounds[-1] < len(sizes):
            bounds.append(min(int(np.searchsorted(first_node, first_node[bounds[-1]] + fewest_nodes)), len(sizes)))
        totals = np.diff(first_node[bounds])
        largest = np.maximum.reduceat(sizes, bounds[:-1])
        # A block's nodes lie this far apart, so they are seldom neighbours, and never in a small group.
        counts = np.maximum(-(-totals // WIDTH), np.minimum(largest, WIDTH))
        first_block = np.append(0, counts.cumsum())
        bundle = np.arange(len(counts)).repeat(counts)[:, None]
        block = np.arange(len(bundle))[:, None] - first_block[bundle]
        places = block + counts[bundle] * np.minimum(np.arange(WIDTH), (totals[bundle] - 1 - block) // counts[bundle])
        nodes = places + first_node[bounds][bundle]
        rows = np.minimum(nodes, len(contacts.table) - 1)
        groups = np.arange(len(sizes)).repeat(sizes)[nodes]
        blocks = np.stack([nodes, places, rows, groups], axis=1)
        lengths = np.maximum.reduceat(contacts.lengths, bounds[:-1])
        return cls(first_node[bounds], first_block, lengths, largest > 1, blocks, contacts.entry[nodes])


def smooth_frozen(
    rates: Tensor, widths: Tensor, targets: Tensor, initial: Tensor, potentials: Tensor, factor: Tensor
) -> tuple[Tensor, ...]:
    """One pass over all nodes at given rates: log twist, marginals, log evidence and its derivative in the rates."""
    outputs = *np.empty((2, *potentials.shape), np.float32), np.empty(len(rates)), np.empty(rates.shape, np.float32)
    inputs = [array(tensor) for tensor in (rates, widths, initial, potentials, factor)]
    in_parallel(_smooth_frozen, np.ones(-(-len(rates) // WIDTH)), as_targets(targets), *inputs, *outputs)
    return tuple(torch.from_numpy(output).to(rates.dtype) for output in outputs)


class Potentials(NamedTuple):
    """Node i's are at ``first[i]:first[i + 1]``. At all other times they are 1."""

    first: np.ndarray
    time: np.ndarray  # result
    values: np.ndarray  # result state


def smooth_contacts(
    rates: ContactRates, batch: Batch, initial: Tensor, potentials: Tensor, settings: GuideSettings, only_reports: bool
) -> tuple[Tensor, ...]:
    """All iterations for contact rates. Each node sees its neighbours' newest marginals, so few are needed.

    `potentials` are those of `batch.result_index`. With `only_reports` the twist is empty, and the marginals are at
    each group's reports, with padding after them.
    """
    contacts = contacts_of(rates, batch)
    nodes = len(initial)
    node, time = array(batch.result_index, np.int64)
    given = Potentials(np.searchsorted(node, np.arange(nodes + 1)), time, array(potentials))
    kept = np.zeros((len(batch.groups) * only_reports, max(map(len, batch.report_positions), default=0)), np.int64)
    for row, positions in zip(kept, batch.report_positions, strict=False):
        row[: len(positions)] = positions
    shape = nodes, kept.shape[1] if only_reports else batch.num_steps + 1, rates.num_states
    outputs = np.empty((0, 0, 0) if only_reports else shape, np.float32), np.empty(shape, np.float32), np.empty(nodes)
    incoming = links_of(rates, batch, outgoing=False)
    outgoing = links_of(rates, batch, outgoing=True)
    inputs = as_targets(rates.targets), contacts, incoming, outgoing, array(initial), given, settings, kept
    bundles = Bundles.of(contacts)
    # Threads take several turns, for how many iterations a bundle needs is not known beforehand.
    in_parallel(_smooth_contacts, np.diff(bundles.first_block), bundles, *inputs, *outputs, turns=8)
    return tuple(map(torch.from_numpy, outputs))


@kernel
def _smooth_frozen(
    first: int, last: int, targets: Targets, rates: np.ndarray, widths: np.ndarray, initial: np.ndarray,
    potentials: np.ndarray, factor: np.ndarray, twist: np.ndarray, marginals: np.ndarray, evidence: np.ndarray,
    sensitivity: np.ndarray,
) -> None:  # fmt: skip
    length = rates.shape[1]
    nodes = aligned((WIDTH,), np.int64)
    chain = new_chain(length, targets)
    for block in range(first, last):
        for lane in range(WIDTH):
            nodes[lane] = min(block * WIDTH + lane, len(rates) - 1)
        into_lanes(rates, nodes, chain.rates)
        into_lanes(factor, nodes, chain.factor)
        into_lanes(widths, nodes, chain.widths)
        into_lanes(potentials, nodes, chain.potentials)
        into_lanes(initial, nodes, chain.initial)
        _store_evidence(chain, targets, forward_backward(chain, targets, length), length, nodes, evidence)
        _store(chain, targets, length, nodes, twist, marginals)
        for state in range(len(targets)):
            set_sensitivity(chain, targets, state, length)
        into_rows(sensitivity, nodes, chain.sensitivity)


@kernel
def _smooth_contacts(
    first: int, last: int, bundles: Bundles, targets: Targets, contacts: Contacts, incoming: NodeLinks,
    outgoing: NodeLinks, initial: np.ndarray, potentials: Potentials, settings: GuideSettings, kept: np.ndarray,
    twist: np.ndarray, marginals: np.ndarray, evidence: np.ndarray,
) -> None:  # fmt: skip
    channels = len(contacts.state_of)
    num_steps = contacts.widths.shape[1]
    chain = new_chain(num_steps, targets)
    spans = -(-num_steps // WIDTH)
    along_links = channels, spans * WIDTH, WIDTH
    table = aligned((1, contacts.table.shape[1], len(targets), len(targets[0]), 1 + channels, WIDTH))
    received = aligned(along_links)
    sent = aligned(along_links)
    sums = aligned((WIDTH, channels, spans, WIDTH))
    lanes = aligned((WIDTH,), np.int64)
    put(lanes, lane_numbers())
    fill(chain.factor, 1)
    for bundle in range(first, last):
        offset = bundles.first_node[bundle]
        end = bundles.first_node[bundle + 1]
        length = bundles.lengths[bundle]
        # What each node sends along its edges: its marginals, and the derivative of its evidence in its pressure.
        present = aligned((end - offset, channels, spans, WIDTH))
        pull = aligned((end - offset, channels, spans, WIDTH))
        fill(present, settings.first_marginal)
        lanes_in_bundle = WIDTH * (bundles.first_block[bundle + 1] - bundles.first_block[bundle])
        moving = bundles.interacting[bundle]
        share = settings.bold
        before = np.inf
        for iteration in range(settings.iterations):
            final = iteration == settings.iterations - 1 or not moving
            changes = single(0.0)
            mean = 0.0
            for block in range(bundles.first_block[bundle], bundles.first_block[bundle + 1]):
                each = bundles.blocks[block]
                nodes = each[0]
                local = each[1]
                rows = each[2]
                groups = each[3]
                into_lanes(contacts.table, rows, table)
                into_lanes(initial, nodes, chain.initial)
                _set_potentials(potentials, nodes, chain.potentials)
                into_lanes(contacts.widths, groups, chain.widths)
                for step in range(length):
                    put(chain.widths, step, where(get(bundles.entries, block) > step, 0.0, get(chain.widths, step)))
                gather(incoming, nodes, offset, present, sums)
                into_lanes(sums, lanes, received)
                _set_rates(chain.rates, targets, table, contacts.epochs, received, length)
                gather(outgoing, nodes, offset, pull, sums)
                into_lanes(sums, lanes, received)
                set_factor(chain, contacts.state_of, received, length)
                total = forward_backward(chain, targets, length)
                if final:
                    _store_evidence(chain, targets, total, length, nodes, evidence)
                    if len(kept):
                        _store_reports(chain, targets, nodes, groups, kept, marginals)
                    else:
                        _store(chain, targets, length, nodes, twist, marginals)
                into_lanes(present, local, sent)
                moved = send_marginals(chain, contacts.state_of, length, sent)
                changes = larger(changes, moved)
                mean = mean + summed(moved) / lanes_in_bundle
                into_rows(present, local, sent)
                into_lanes(pull, local, sent)
                send_pull(chain, targets, table, contacts.epochs, length, share, sent)
                into_rows(pull, local, sent)
            if final:
                break
            change = 0.0
            for lane in range(WIDTH):
                change = max(change, in_lane(changes, lane))
            if iteration > 1 and change > settings.shrinking * before:
                share = settings.damping
            moving = change >= settings.settled * (settings.slack if mean < settings.calm * settings.settled else 1)
            before = change


@part
def _set_rates(
    rates: np.ndarray, targets: Targets, table: np.ndarray, epochs: np.ndarray, pressure: np.ndarray, length: int
) -> None:
    for step in range(length):
        epoch = epochs[step]
        for state in range(len(targets)):
            for exit in range(len(targets[0])):
                put(rates, step, state, exit, contact_rate(single(0.0), table, 0, epoch, state, exit, pressure, step))


@part
def _set_potentials(given: Potentials, nodes: np.ndarray, lanes: np.ndarray) -> None:
    fill(lanes, 1)
    for lane, node in enumerate(nodes):
        for result in range(given.first[node], given.first[node + 1]):
            for state in range(lanes.shape[1]):
                lanes[unsigned(given.time[result]), state, lane] = given.values[unsigned(result), state]


@part
def _store_evidence(
    chain: NodeChain, targets: Targets, total: Lanes, length: int, nodes: np.ndarray, evidence: np.ndarray
) -> None:
    """The expected log feedback is no evidence, and is taken off."""
    found = double(quick_log(total))
    for step in range(length):
        found += quick_log(get(chain.scale, step))
        for state in range(len(targets)):
            if anywhere(get(chain.factor, step, state) != 1):
                found -= get(chain.marginals, step, state) * quick_log(larger(get(chain.factor, step, state), TINY))
    for lane, node in enumerate(nodes):
        evidence[node] = in_lane(found, lane)


@part
def _store(
    chain: NodeChain, targets: Targets, length: int, nodes: np.ndarray, twist: np.ndarray, marginals: np.ndarray
) -> None:
    """At all times, through the padding."""
    for time in range(len(chain.twist)):
        for state in range(len(targets)):
            if time < length:
                put(chain.twist, time, state, quick_log(larger(get(chain.twist, time, state), LEAST_TWIST)))
            else:
                put(chain.twist, time, state, 0.0)
                put(chain.marginals, time, state, get(chain.marginals, length, state))
    into_rows(twist, nodes, chain.twist)
    into_rows(marginals, nodes, chain.marginals)


@part
def _store_reports(
    chain: NodeChain, targets: Targets, nodes: np.ndarray, groups: np.ndarray, kept: np.ndarray, marginals: np.ndarray
) -> None:
    for lane, node in enumerate(nodes):
        for report in range(kept.shape[1]):
            time = read(kept, groups[lane], report)
            for state in range(len(targets)):
                marginals[unsigned(node), report, state] = read(chain.marginals, time, state, lane)
