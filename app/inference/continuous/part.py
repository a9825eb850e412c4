"""Some groups as the kernels take them."""

from functools import cache

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy import special
from torch import Tensor

from app.inference.compiled.runtime import array, as_targets, contacts_of
from app.inference.continuous.compiled.arrays import HALVINGS, NEIGHBOUR, Layout, Tally, Values
from app.model.base import Model
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.weights import gradient

SAMPLED_ERROR, EXACT_ERROR = 1e-5, 1e-11  # that cutting a series short may leave, as a share of a jump's probability
FIRST_SHARE = 0.05  # of its neighbours, that press on a node in the first reference


class Part:
    """A batch, with a model's present values on it. Call `load` again whenever the weights have changed."""

    values: Values

    def __init__(self, model: Model, batch: Batch) -> None:
        assert model.contact_rates is not None
        self.model, self.batch, self.rates = model, batch, model.contact_rates
        self.targets = as_targets(self.rates.targets)
        # An unused channel stands in where there is none, for the kernels take no empty tuple.
        self.channels = tuple(range(max(1, len(self.rates.channels))))
        contacts = contacts_of(self.rates, batch, np.float64)
        group = array(batch.graph.group, np.int64)
        first, links, self.into, self.out_of = _neighbours(self.rates, batch, contacts.epochs, contacts.lengths[group])
        state_of = contacts.state_of if len(contacts.state_of) else np.array([-2])
        knots = np.ascontiguousarray(batch.times - batch.times[:, :1])
        self.layout = Layout(knots, contacts.lengths, group, contacts.entry, contacts.epochs, state_of, first, links)
        self.chain = self.rates.longest_chain
        self.interacts = len(links) > 0
        self.reference = np.zeros((batch.graph.num_nodes, batch.num_steps, len(self.channels)))
        self.load()
        self.reference += FIRST_SHARE * self.full_pressure()

    @torch.no_grad()
    def load(self, error: float | None = None) -> None:
        model, batch = self.model, self.batch
        table, weights = self._table().cpu().numpy(), np.pad(self._link_weights().T.cpu().numpy(), [(0, 1), (0, 0)])
        potentials, log_scales = model.potential_grid(batch)
        self.log_scales = log_scales.sum(1).cpu().numpy()
        initial = model.log_initial(batch)
        shift = initial.amax(1, keepdim=True).nan_to_num(neginf=0.0)
        self.log_scales += batch.graph.pool(shift[:, 0]).cpu().numpy()
        limits = _limits(error or (SAMPLED_ERROR if self.interacts else EXACT_ERROR))
        self.values = Values(
            table=np.ascontiguousarray(table),
            slopes=np.ascontiguousarray(table[..., 1:].sum(3)),
            received=np.ascontiguousarray(weights[self.into]),
            sent=np.ascontiguousarray(weights[self.out_of]),
            initial=array((initial - shift).exp(), np.float64),
            potentials=array(potentials, np.float64),
            reference=self.reference,
            limits=limits,
            spare_terms=self.chain,
        )

    def full_pressure(self) -> Float[np.ndarray, "node step channel"]:
        """Were all of a node's neighbours to press on it."""
        layout = self.layout
        changes = np.zeros((len(layout.group), self.batch.num_steps + 1, len(self.channels)))
        node = np.arange(len(layout.group)).repeat(np.diff(layout.first))
        np.add.at(changes, (node, layout.links["start"]), self.values.received)
        np.subtract.at(changes, (node, layout.links["stop"]), self.values.received)
        return changes.cumsum(1)[:, :-1].clip(min=0)

    def new_tally(self) -> Tally:
        values, nodes = self.values, len(self.layout.group)
        in_links = np.zeros((len(values.received) * self.rates.weighs_links, len(self.channels)))
        sums = np.zeros(values.potentials.shape), np.zeros(values.table.shape), in_links, np.zeros(nodes)
        return Tally(*sums, np.zeros(self.reference.shape), np.zeros(nodes))

    def by_group(self, values: Float[np.ndarray, " node"]) -> Float[np.ndarray, " group"]:
        return np.bincount(self.layout.group, values, len(self.batch.groups))

    def scores(self, tallies: list[Tally]) -> Float[np.ndarray, "chain weight"]:
        """The gradient of the log-likelihood by Fisher's identity, from tallies whose weights sum to 1."""
        model, batch, (node, time) = self.model, self.batch, self.batch.result_index.cpu().numpy()
        with torch.enable_grad():
            log_fits = model.log_potentials(batch.results[*batch.result_index], batch.dtype), model.log_initial(batch)
            terms = [self._table(), *(each.nan_to_num(neginf=0.0) for each in log_fits)]
            terms += [self._link_weights().T] if self.rates.weighs_links else []
            found = []
            for tally in tallies:
                slopes = [tally.in_table, tally.marginals[node, time], tally.marginals[:, 0]]
                if self.rates.weighs_links:
                    slopes.append(np.zeros((len(terms[-1]) + 1, len(self.channels))))
                    np.add.at(slopes[-1], self.into, tally.in_links)
                pairs = zip(terms, slopes, strict=True)
                linear = sum((term * torch.as_tensor(slope[: len(term)]).to(term)).sum() for term, slope in pairs)
                found.append(gradient(torch.as_tensor(linear), model, retain=True))
        return np.array(found)

    def _table(self) -> Float[Tensor, "row epoch state exit column"]:
        table = self.rates.table(self.batch)
        return torch.nn.functional.pad(table, (0, 1 + len(self.channels) - table.shape[-1]))

    def _link_weights(self) -> Float[Tensor, "channel link"]:
        if self.batch.links is None or not self.rates.channels:
            return self.batch.graph.edge_weight.expand(len(self.channels), -1)
        return self.rates.link_weights(self.batch)


def _neighbours(
    rates: ContactRates, batch: Batch, epochs: Int[np.ndarray, " step"], lengths: Int[np.ndarray, " node"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each node's links in either direction, a pair of opposite ones as one, cut where an epoch ends.

    Also returns the position of each among the batch's links, inwards and outwards; -1 where there is none.
    """
    links = batch.links
    source, target = (batch.graph.edge_index if links is None else links.index).cpu().numpy()
    if not rates.channels:
        source, target = source[:0], target[:0]
    start, stop = np.zeros(len(source), np.int64), lengths[target]
    if links is not None and links.steps is not None and rates.channels:
        start, stop = np.minimum(links.steps.cpu().numpy(), stop)
    held = np.flatnonzero(start < stop)
    counts = epochs[stop[held] - 1] - epochs[start[held]] + 1
    link = held.repeat(counts)
    epoch = epochs[start[link]] + np.arange(len(link)) - (counts.cumsum() - counts).repeat(counts)
    start = np.maximum(start[link], np.searchsorted(epochs, epoch))
    stop = np.minimum(stop[link], np.searchsorted(epochs, epoch, side="right"))
    own, other = np.append(target[link], source[link]), np.append(source[link], target[link])
    keys = np.stack([np.tile(stop, 2), np.tile(start, 2), other, own])
    order = np.lexsort(keys)
    new = np.append(True, np.diff(keys[:, order]).any(0))[: len(order)]
    place = np.empty(len(order), np.int64)
    place[order] = new.cumsum() - 1
    each, (into, out_of) = np.empty(new.sum(), NEIGHBOUR), np.full((2, new.sum()), -1)
    each["stop"], each["start"], each["other"], owners = keys[:, order[new]]
    each["epoch"], into[place[: len(link)]], out_of[place[len(link) :]] = epochs[each["start"]], link, link
    return np.searchsorted(owners, np.arange(len(lengths) + 1)), each, into, out_of


@cache
def _limits(error: float) -> Float[np.ndarray, " terms"]:
    ticks = np.geomspace(1e-12, 2**HALVINGS, 4000)
    tails = special.pdtrc(np.arange(2**HALVINGS)[:, None] + 1, ticks) / -np.expm1(-ticks)
    return np.where(tails < error, ticks, 0.0).max(1)
