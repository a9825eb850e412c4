"""The twisted proposal for contact rates on the CPU, with a particle in each lane. Its states are bytes.

`TwistedProposal` holds the torch reference.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from app.inference.kernel_inputs import Contacts, NodeLinks, array, as_targets, contacts_of, links_of, table_of
from app.inference.smc.kernels.node import TINY, stay_and_share
from app.inference.smc.proposals import Advance, TwistedProposal
from app.kernels import Targets
from app.kernels.arrays import aligned
from app.kernels.jit import inlined, kernel, unsigned
from app.kernels.lanes import WIDTH, Lanes, anywhere, double, get, larger, log, put, single, where
from app.kernels.rate import contact_rate
from app.kernels.threads import in_parallel
from app.model.base import Model
from app.model.batch import Batch
from app.model.contact_rates import ContactRates


class ModelArrays(NamedTuple):
    """A model's rates and potentials: those that propose, or those that set the weights."""

    table: np.ndarray  # as in `Contacts`
    incoming: NodeLinks
    potentials: np.ndarray  # node time state


class CompiledProposal(TwistedProposal):
    """`TwistedProposal` for contact rates on the CPU."""

    largest_log_score = 30.0  # keeps products in range; the weights use the score that was really proposed with
    threaded_size = 2**14  # nodes times particles; below this, waking a thread costs more than it saves

    def inherit(self, states: Tensor, ancestors: Tensor) -> Tensor:
        states = states.to(torch.int8)
        inherit(self._structure[1].first_node, ancestors.numpy(), states[:, 0].numpy())
        return states

    def advance(self, model: Model, states: Tensor, step: int, generator: Generator) -> Advance:
        twist = self.twist
        count = states.shape[2]
        times = slice(step + 1, step + 2)
        scores = np.empty((0, 0, 0, 0), np.float32)
        if twist.joint is not None:
            log_scores = twist.power * twist.joint.log_scores(states.long(), times)[:, 0].float()
            log_scores.clamp_(-self.largest_log_score, self.largest_log_score)
            scores = in_blocks(log_scores.exp_().movedim(2, 0).numpy())
        before = in_blocks(states[:, 0].to(torch.int8).numpy())
        moved = np.empty_like(before)
        sums = np.zeros((2, len(self.batch.groups), *before.shape[1:]))
        weighting, log_scales = self._once(_model_arrays, model)
        lagged = model is not self.model
        models = self._once(_model_arrays, self.model)[0], weighting, lagged, lagged and _rates(model).weighs_links
        draws = in_blocks(torch.rand(len(states), count, generator=generator).numpy())
        arguments = *self._structure, *models, self._node_terms, step, before, scores, draws, moved, *sums
        in_parallel(
            move_particles, self.batch.graph.sizes.numpy(), *arguments, threaded=before.size >= self.threaded_size
        )
        after = torch.from_numpy(moved).flatten(1)[:, None, :count]
        log_increment, log_twist = torch.from_numpy(sums).flatten(2)[..., :count]
        if twist.joint is not None and (value := twist.joint.log_value(after.long(), times)) is not None:
            log_twist += twist.power * value[:, 0]
        if self.batch.results.is_floating_point():
            log_increment += log_scales[:, step + 1, None]
        return Advance(after, log_increment, log_twist)

    @cached_property
    def _structure(self) -> tuple:
        return as_targets(self.model.rates.targets), contacts_of(_rates(self.model), self.batch)

    @cached_property
    def _node_terms(self) -> np.ndarray:
        node_terms = self.twist.node_terms
        return np.empty((0, 0, 0), np.float32) if node_terms is None else array((self.twist.power * node_terms).exp_())


def _model_arrays(model: Model, batch: Batch) -> tuple[ModelArrays, Tensor]:
    """With the log scales of its potentials."""
    rates = _rates(model)
    potentials, log_scales = model.potential_grid(batch)
    return ModelArrays(table_of(rates, batch), links_of(rates, batch, outgoing=False), array(potentials)), log_scales


def _rates(model: Model) -> ContactRates:
    assert model.contact_rates is not None
    return model.contact_rates


def in_blocks(values: np.ndarray) -> np.ndarray:
    """The last axis as two, block and lane. Spare lanes hold 0."""
    *others, count = values.shape
    if count % WIDTH:
        padded = np.zeros((*others, count + -count % WIDTH), values.dtype)
        padded[..., :count] = values
        values = padded
    return np.ascontiguousarray(values).reshape(*others, -(-count // WIDTH), WIDTH)


@kernel
def move_particles(
    first: int, last: int, targets: Targets, contacts: Contacts, proposing: ModelArrays, weighting: ModelArrays,
    lagged: bool, reweighed: bool, node_terms: np.ndarray, step: int, states: np.ndarray, scores: np.ndarray,
    draws: np.ndarray, moved: np.ndarray, log_increment: np.ndarray, log_product: np.ndarray,
) -> None:  # fmt: skip
    """Move the particles of some groups from `states` to `moved`. Particles take two axes, block and lane.

    `node_terms` is the product part of the twist and `scores` [exit, node, particle] the rest, neither as a logarithm;
    either may be empty. `log_increment` gets the log of prior over proposal times the potential, and `log_product`
    the product part's new log. The two models differ if `lagged`, and so do their links' weights if `reweighed`.
    """
    blocks = states.shape[1]
    state_of = contacts.state_of
    entry = contacts.entry
    exits = len(targets[0])
    pressure = aligned((len(state_of), 1, WIDTH))
    options = aligned((exits, WIDTH))
    ratios = aligned((blocks, WIDTH), np.float64)
    products = aligned((blocks, WIDTH), np.float64)
    twist = aligned((len(targets),))
    ahead = aligned((len(targets),))
    table, incoming, potentials = proposing
    epoch = contacts.epochs[step]
    true_table, true_incoming, true_potentials = weighting
    for group in range(first, last):
        end = contacts.first_node[group + 1]
        for block in range(blocks):
            put(ratios, block, 1.0)
            put(products, block, 1.0)
        for node in range(contacts.first_node[group], end):
            row = min(node, len(table) - 1)
            width = get(contacts.widths, group, step) * np.float32(step >= entry[node])
            for state in range(len(targets)):
                twist[state] = node_terms[unsigned(node), unsigned(step + 1), state] if len(node_terms) else 1
                ahead[state] = twist[state] * potentials[unsigned(node), unsigned(step + 1), state]
            for block in range(blocks):
                before = get(states, node, block)
                total = pull = own = single(0.0)
                _press(incoming, state_of, node, step, states, block, pressure)
                for exit in range(exits):
                    rate = _rate(targets, table, row, epoch, before, exit, pressure)
                    option = single(0.0)
                    for state in range(len(targets)):
                        option = where(before == state, rate * get(ahead, targets[state][exit]), option)
                    if len(scores):
                        option *= get(scores, exit, node, block)
                    put(options, exit, option)
                    total = total + rate
                    pull = pull + option
                for state in range(len(targets)):
                    own = where(before == state, get(ahead, state), own)
                stay, share = stay_and_share(total, width)
                normaliser = stay * own + share * pull
                # The last possible option that starts below the mark wins, and staying comes last.
                after = before
                chosen = single(0.0)
                mark = get(draws, node, block) * normaliser
                for exit in range(exits):
                    option = share * get(options, exit)
                    taken = (option > 0) & (mark >= 0)
                    for state in range(len(targets)):
                        after = where(taken & (before == state), targets[state][exit], after)
                    chosen = where(taken, option, chosen)
                    mark = mark - option
                taken = (stay * own > 0) & (mark >= 0)
                after = where(taken, before, after)
                chosen = where(taken, stay * own, chosen)
                put(moved, node, block, after)

                if reweighed:
                    _press(true_incoming, state_of, node, step, states, block, pressure)
                total = rate_taken = potential = term = single(0.0)
                for exit in range(exits):
                    rate = _rate(targets, true_table, row, epoch, before, exit, pressure)
                    total += rate
                    for state in range(len(targets)):
                        rate_taken += where((before == state) & (after == targets[state][exit]), rate, 0.0)
                if lagged:
                    stay, share = stay_and_share(total, width)
                for state in range(len(targets)):
                    potential = where(after == state, get(true_potentials, node, step + 1, state), potential)
                    term = where(after == state, get(twist, state), term)
                prior = double(where(after == before, stay, share * rate_taken)) * potential
                ratio = get(ratios, block) * prior * (normaliser / larger(chosen, TINY))
                product = get(products, block) * term
                # Products are cheaper than logarithms, which are taken only before a double would run out.
                if node == end - 1 or anywhere(((ratio < 1e-200) & (ratio > 0)) | (ratio > 1e200) | (product < 1e-200)):
                    put(log_increment, group, block, get(log_increment, group, block) + log(ratio))
                    put(log_product, group, block, get(log_product, group, block) + log(product))
                    ratio = double(1.0)
                    product = double(1.0)
                put(ratios, block, ratio)
                put(products, block, product)


@inlined
def _rate(
    targets: Targets, table: np.ndarray, row: int, epoch: int, states: Lanes, exit: int, pressure: np.ndarray
) -> Lanes:
    found = single(0.0)
    for state in range(len(targets)):
        rate = contact_rate(single(0.0), table, row, epoch, state, exit, pressure, 0)
        found = where(states == state, rate, found)
    return found


@inlined
def _press(
    incoming: NodeLinks, state_of: np.ndarray, node: int, step: int, states: np.ndarray, block: int, into: np.ndarray
) -> None:
    first, each, weights = incoming
    for channel in range(len(state_of)):
        total = single(0.0)
        for link in range(unsigned(first[unsigned(node)]), unsigned(first[unsigned(node + 1)])):
            if each[link]["start"] <= step < each[link]["stop"]:
                feeding = get(states, each[link]["other"], block) == state_of[channel]
                total += where(feeding, get(weights, link, channel), 0.0)
        put(into, channel, 0, total)


@kernel
def inherit(first_node: np.ndarray, ancestors: np.ndarray, states: np.ndarray) -> None:
    """Give each particle its ancestor's states, in place. Most groups are not resampled, and cost nothing."""
    count = ancestors.shape[1]
    row = aligned((count,), np.int8)
    for group in range(len(ancestors)):
        resampled = False
        for particle in range(count):
            resampled |= ancestors[group, particle] != particle
        for node in range(first_node[group], first_node[group + resampled]):
            for particle in range(count):
                row[particle] = states[unsigned(node), unsigned(ancestors[group, particle])]
            for particle in range(count):
                states[unsigned(node), particle] = row[particle]
