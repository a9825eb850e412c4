"""The weighted log density of sampled paths and its gradient, in one pass, with a path in each lane.

`app.model.paths.log_density` holds the torch reference.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.inference.kernel_inputs import Contacts, Links, array, as_targets, contacts_of, in_blocks, links_of
from app.inference.smc.kernels.node import TINY, quick_log, stay_and_share
from app.kernels import Targets
from app.kernels.arrays import aligned, fill
from app.kernels.jit import kernel
from app.kernels.lanes import WIDTH, anywhere, get, larger, put, single, summed, where
from app.kernels.rate import contact_rate
from app.kernels.threads import in_parallel
from app.model.batch import Batch
from app.model.contact_rates import ContactRates


def weighted_log_moves(
    rates: ContactRates, batch: Batch, paths: Int[Tensor, "node time path"], weights: Float[Tensor, "group path"]
) -> Float[Tensor, ""]:
    """The log probability of every step of the paths, summed with their weights. It can be differentiated once."""
    contacts, incoming, nodes = contacts_of(rates, batch), links_of(rates, batch, outgoing=False), len(paths)
    values, in_rates = np.zeros(nodes), np.zeros((nodes, *contacts.table.shape[1:]))
    in_links = np.zeros((len(incoming.weight) * rates.weighs_links, len(rates.channels)))
    inputs = in_blocks(array(paths, np.int8)), in_blocks(array(weights)), array(batch.graph.group, np.int64)
    model = as_targets(rates.targets), contacts, incoming
    in_parallel(_differentiate, np.diff(incoming.first) + 10, *model, *inputs, values, in_rates, in_links)

    table = rates.table(batch)
    linear = (table * torch.from_numpy(in_rates).sum_to_size(table.shape)).sum()
    if batch.links is not None and rates.weighs_links:
        by_link = np.empty_like(in_links)
        by_link[batch.links.orders[0]] = in_links
        linear = linear + (rates.link_weights(batch).T * torch.from_numpy(by_link)).sum()
    return (linear - linear.detach() + float(values.sum())).to(batch.dtype)


@kernel
def _differentiate(
    first: int, last: int, targets: Targets, contacts: Contacts, incoming: Links, paths: np.ndarray,
    weights: np.ndarray, group_of: np.ndarray, values: np.ndarray, in_rates: np.ndarray, in_links: np.ndarray,
) -> None:  # fmt: skip
    table, epochs, state_of, entry, _, widths, lengths = contacts
    first_link, each, link_weights = incoming
    channels, exits = len(state_of), len(targets[0])
    pressure, in_pressure = aligned((channels, widths.shape[1], WIDTH)), aligned((channels, widths.shape[1], WIDTH))
    sums = aligned((table.shape[1], exits, 1 + channels, WIDTH))
    for task in range(first * paths.shape[2], last * paths.shape[2]):
        node, block = divmod(task, paths.shape[2])
        group, row, value = group_of[node], min(node, len(table) - 1), single(0.0)
        weight, length = get(weights, group, block), lengths[group]
        fill(pressure, 0)
        fill(in_pressure, 0)
        for link in range(first_link[node], first_link[node + 1]):
            for channel, state in enumerate(state_of):
                other, added = each[link]["other"], get(link_weights, link, channel)
                for step in range(each[link]["start"], min(each[link]["stop"], length)):
                    feeding = get(paths, other, step, block) == state
                    put(pressure, channel, step, get(pressure, channel, step) + where(feeding, added, 0.0))
        for source in range(len(targets)):
            fill(sums, 0)
            for step in range(entry[node], length):
                here, after = (
                    (get(paths, node, step, block) == source) & (weight > 0),
                    get(paths, node, step + 1, block),
                )
                if not anywhere(here):
                    continue
                total, taken, width = single(0.0), single(0.0), get(widths, group, step)
                epoch = epochs[step]
                for exit in range(exits):
                    rate = contact_rate(single(0.0), table, row, epoch, source, exit, pressure, step)
                    total, taken = total + rate, taken + where(after == targets[source][exit], rate, 0.0)
                # The derivative in every exit's rate, and what the exit that was taken has on top.
                common, extra = where(here & (after == source), 0 - weight * width, 0.0), single(0.0)
                value += common * total
                jumped = here & (after != source)
                if anywhere(jumped):
                    stay, share = stay_and_share(total, width)
                    value += weight * quick_log(where(jumped, taken * share, 1.0))
                    common = where(jumped, weight * (width * stay / share - 1) / larger(total, TINY), common)
                    extra = where(jumped, weight / larger(taken, TINY), 0.0)
                for exit in range(exits):
                    change = common + where(after == targets[source][exit], extra, 0.0)
                    put(sums, epoch, exit, 0, get(sums, epoch, exit, 0) + change)
                    for channel in range(channels):
                        in_slope = change * get(pressure, channel, step)
                        put(sums, epoch, exit, channel + 1, get(sums, epoch, exit, channel + 1) + in_slope)
                        through = change * get(table, row, epoch, source, exit, channel + 1)
                        put(in_pressure, channel, step, get(in_pressure, channel, step) + through)
            for epoch in range(len(sums)):
                for exit in range(exits):
                    for column in range(1 + channels):
                        in_rates[node, epoch, source, exit, column] += summed(get(sums, epoch, exit, column))
        values[node] += summed(value)
        for link in range(first_link[node], first_link[node + (len(in_links) > 0)]):
            for channel, state in enumerate(state_of):
                other, total = each[link]["other"], single(0.0)
                for step in range(each[link]["start"], min(each[link]["stop"], length)):
                    total += where(get(paths, other, step, block) == state, get(in_pressure, channel, step), 0.0)
                in_links[link, channel] += summed(total)
