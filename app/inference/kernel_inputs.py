"""The arrays that the kernels take."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from app.inference.gibbs.kernels.arrays import NEIGHBOUR
from app.kernels import Targets
from app.model.batch import Batch
from app.model.contact_rates import ContactRates

LEAST_TWIST = 1e-30  # a twist of 0 would bias the likelihood wherever the mean field errs
LEAST_MARGINAL = 1e-9  # keeps a contact jump possible while the neighbours' marginals are still wrong


class GuideSettings(NamedTuple):
    """How the guide's fixed point is found. Only the kernel is bold, and has slack."""

    iterations: int  # at most
    fewest_iterations: int = 5  # in which the feedback takes effect
    first_marginal: float = 0.001  # of a contact state
    damping: float = 0.5  # the share of its new value that feedback takes; undamped, it can oscillate
    bold: float = 0.9  # the share that it takes at first,
    shrinking: float = 0.9  # for as long as each change is under this share of the one before
    settled: float = 0.01  # it is done when no marginal moves by more than this
    slack: float = 6.0  # or a few move by so many times this,
    calm: float = 0.4  # and the mean node by under so many times


class NodeLinks(NamedTuple):
    """Node i's links are at ``first[i]:first[i + 1]``. Each holds during the steps ``start:stop``."""

    first: np.ndarray
    each: np.ndarray  # link: a NEIGHBOUR
    weight: np.ndarray  # link channel


class Contacts(NamedTuple):
    """Contact rates on a batch. Where nodes do not differ, one row of `table` serves them all."""

    table: np.ndarray  # row epoch state exit column; see `contact_rate`
    epochs: np.ndarray  # step
    state_of: np.ndarray  # channel: the state that feeds it; not decreasing
    entry: np.ndarray  # node: its first step
    first_node: np.ndarray  # group + 1
    widths: np.ndarray  # group step
    lengths: np.ndarray  # group: steps before the padding


def array(tensor: Tensor, dtype: type = np.float32) -> np.ndarray:
    """Contiguous, and on the CPU."""
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), dtype=dtype)


def new_seed(generator: Generator) -> int:
    """For NumPy's generators."""
    return int(torch.randint(2**62, (1,), generator=generator, device=generator.device))


def as_targets(targets: Tensor) -> Targets:
    return tuple(map(tuple, targets.tolist()))


def contacts_of(rates: ContactRates, batch: Batch) -> Contacts:
    table = table_of(rates, batch)
    state_of = _by_stage(rates)[0]
    first_node = np.append(array(batch.graph.first_node, np.int64), batch.graph.num_nodes)
    widths = array(batch.group_widths)
    return Contacts(table, rates.epochs(batch), state_of, first_steps(batch), first_node, widths, grid_lengths(widths))


def table_of(rates: ContactRates, batch: Batch) -> np.ndarray:
    """`Contacts.table`."""
    return array(rates.table(batch)[..., [0, *1 + _by_stage(rates)[1]]])


def _by_stage(rates: ContactRates) -> np.ndarray:
    """These kernels take a channel for each stage that feeds one: its state, and the rates' own channel."""
    return array(rates.feeds.T.nonzero().T, np.int64)


def first_steps(batch: Batch) -> np.ndarray:
    """The step at which each node enters."""
    staggered = None if batch.links is None else batch.links.entry
    return np.zeros(batch.graph.num_nodes, np.int64) if staggered is None else array(staggered, np.int64)


def grid_lengths(widths: np.ndarray) -> np.ndarray:
    """Each group's steps before the padding."""
    return widths.shape[1] - (np.cumsum(widths[:, ::-1], axis=1) == 0).sum(1)


def links_of(rates: ContactRates, batch: Batch, *, outgoing: bool) -> NodeLinks:
    """The links out of each node, or into it."""
    links = batch.links
    order = batch.link_orders[outgoing]
    own, other = array(batch.link_index, np.int64)[:: 1 if outgoing else -1, order]
    first = np.searchsorted(own, np.arange(batch.graph.num_nodes + 1))
    weight = array(rates.link_weights(batch)[_by_stage(rates)[1]].T)[order]
    each = np.empty(len(other), NEIGHBOUR)
    each["other"] = other
    each["start"] = 0
    each["stop"] = batch.num_steps
    if links is not None and links.steps is not None:
        each["start"], each["stop"] = array(links.steps, np.int32)[:, order]
    return NodeLinks(first, each, weight)
