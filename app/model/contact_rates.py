"""The rates that a declaration describes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.common.errors import InputError
from app.model.arithmetic import PRESSURE, Value, Variable, covariates_in, evaluate
from app.model.batch import Batch, Steps
from app.model.declaration import POWER_LAW, Declaration, minus_log_degree
from app.model.parameters import Parameters, ValueArray
from app.model.rates import ByExit, Occupancy, Rates, States, lookup
from app.model.responses import averaged, knots_between, tabulated


class Strata(NamedTuple):
    """Nodes whose rates are alike at all times share one row of the table of rates."""

    row: Int[Tensor, " node"]
    example: Int[Tensor, " stratum"]  # a node that has it
    group: Int[np.ndarray, " stratum"]  # and that node's group


def _kinds(rows: np.ndarray) -> Int[np.ndarray, " row"]:
    """Numbers the distinct rows."""
    rows = np.ascontiguousarray(rows.reshape(len(rows), -1))
    return np.unique(rows.view(np.dtype((np.void, rows[0].nbytes)))[:, 0], return_inverse=True)[1]


class ContactRates(Rates):
    """``rate = base + slope . pressure``. A channel's pressure is the summed weight of neighbours in its state.

    In a channel with a response, a function of the pressure takes its place.
    A node's own covariates scale its `base` and `slope`, and a term may act only for a while. Layers, distance kernels
    and the neighbours' covariates give each channel its own weights on the links. Windows, entries and exits say in
    which steps a link holds.
    """

    places: Float[Tensor, "term state exit column"]
    feeds: Float[Tensor, "channel state"]  # 1 where a neighbour in that state presses
    any_precision = True
    keeps_graph = False

    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        terms = declaration.terms
        shown = declaration.shown
        moves = list(map(declaration.moves, terms))
        super().__init__(len(shown), [move for own in moves for move in own])
        self.named = parameters
        self.declaration = declaration
        self.shown = shown
        self.channels = declaration.channels
        self.responds = declaration.has_responses
        names = [name for term in terms for name in term.inputs]
        names += [minus_log_degree(layer) for layer in declaration.diluted_layers]
        self.covariates = list(dict.fromkeys(names))
        feeds = np.equal.outer([channel.state for channel in self.channels], shown)
        self.register_buffer("feeds", torch.tensor(feeds, dtype=torch.float64), persistent=False)
        self.weighs_links = any(channel.kernel or channel.inputs for channel in self.channels)
        self.windows = np.array([(term.start, term.end) for term in terms]).reshape(-1, 2)
        self.changes = tuple(np.unique(self.windows[np.isfinite(self.windows)]).tolist())
        columns = [None, *self.channels]
        places = torch.zeros(len(terms), self.num_states, self.num_exits, len(columns), dtype=torch.float64)
        for index, (term, own) in enumerate(zip(terms, moves, strict=True)):
            fed = torch.tensor([column == term.channel for column in columns])
            for source, target in own:
                places[index, source, self.exits[source].index(target)] = len(own) * fed
        self.register_buffer("places", places, persistent=False)
        self.term_rates = ValueArray.of_values([term.rate for term in terms], parameters)
        self.term_effects = ValueArray.of_effects([term.effects for term in terms], self.covariates, parameters)
        channels = self.channels
        self.channel_effects = ValueArray.of_effects([c.covariates for c in channels], self.covariates, parameters)
        self.kernel_values = ValueArray.of_values([c.kernel.value if c.kernel else 0.0 for c in channels], parameters)
        dilutions = [((minus_log_degree(c.layer), c.dilution),) * (c.dilution != 0) for c in channels]
        self.channel_dilutions = ValueArray.of_effects(dilutions, self.covariates, parameters)

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Like `frozen`, but what is kept has its gradient, so the block's results must go into one backward pass."""
        before = self.keeps_graph
        self.keeps_graph = True
        try:
            with self.frozen():
                yield
        finally:
            self.keeps_graph = before

    def table(self, batch: Batch) -> Float[Tensor, "#node epoch state exit column"]:
        """`short_table` with a row for each node, or one for all."""
        table = self.short_table(batch)
        return table if len(table) == 1 else table[self.strata(batch).row]

    def short_table(self, batch: Batch | None) -> Float[Tensor, "stratum epoch state exit column"]:
        """The base rate, then each channel's slope, in float64. Nodes that are alike share a row: see `strata`."""

        def compute() -> Tensor:
            return (self.by_term(batch) @ self.places.flatten(1)).unflatten(-1, self.places.shape[1:])

        return self._keep("short table", batch, compute)

    def by_term(self, batch: Batch | None) -> Float[Tensor, "stratum epoch term"]:
        """Each term's rate, or its slope in the pressure, with the node's own covariates."""
        rates = self.term_rates(self.named())[None, None]
        if batch is None:
            return rates
        if any(term.network or covariates_in(term.rate) for term in self.declaration.terms):
            known = self._named() | {Variable(name): self._covariate(name, batch) for name in self.covariates}
            each = (self._varied(term.rate, term.network, known) for term in self.declaration.terms)
            rates = torch.stack(torch.broadcast_tensors(rates[..., 0], *each)[1:], -1)
        if any(term.effects for term in self.declaration.terms):
            rates = rates * self._multipliers(self.term_effects, batch)
        if self.changes:
            begins = batch.times[self.strata(batch).group][:, self.first_steps(batch), None]
            rates = rates * rates.new_tensor((self.windows[:, 0] <= begins) & (begins < self.windows[:, 1]))
        return rates.expand(len(self.strata(batch).example), int(self.epochs(batch)[-1]) + 1, -1)

    def strata(self, batch: Batch) -> Strata:
        """Alike in the covariates, and in the steps at which their terms start and end."""
        if (key := ("strata", *self.covariates, *self.changes)) not in batch.kept:
            group = np.arange(len(batch.groups)).repeat([len(each.nodes) for each in batch.groups])
            changing = batch.changing.values if batch.changing else {}
            columns = [changing[name] for name in self.covariates if len(changing.get(name, ())) > 1]
            constant = (name for name in self.covariates if name not in changing and name in batch.covariates)
            columns += [np.concatenate([each.covariates[name] for each in batch.groups]) for name in constant]
            kinds = list(map(_kinds, columns))
            if self.changes:
                kinds.append(_kinds(np.searchsorted(self.changes, batch.times, side="right"))[group])
            row = _kinds(np.stack(kinds, axis=1)) if kinds else np.zeros_like(group)
            example = np.unique(row, return_index=True)[1]
            rows, examples = (torch.as_tensor(each, device=batch.device) for each in (row, example))
            batch.kept[key] = Strata(rows, examples, group[example])
        return batch.kept[key]

    def first_steps(self, batch: Batch) -> Int[np.ndarray, " epoch"]:
        return np.unique(self.epochs(batch), return_index=True)[1]

    def multipliers(self, batch: Batch) -> Float[Tensor, "node term"]:
        """By which a node's own covariates scale each term, as a mean over the epochs."""
        return self._multipliers(self.term_effects, batch).mean(1)[self.strata(batch).row]

    def infectivity(self, batch: Batch) -> Float[Tensor, "stratum epoch channel"]:
        """By which a node's covariates scale the pressure that it puts on others."""
        return self._multipliers(self.channel_effects, batch)

    def link_weights(self, batch: Batch) -> Float[Tensor, "channel link"]:
        """Of each of `batch.link_index`."""
        if (links := batch.links) is None:
            return batch.graph.edge_weight.expand(len(self.channels), -1)

        def compute() -> Tensor:
            rows = []
            values = self.kernel_values.signed(self.named()).to(batch.dtype)
            for index, channel in enumerate(self.channels):
                weights = links.layer(channel.layer)
                if channel.inputs:
                    weights = weights * self._link_effects(index, batch).to(batch.dtype)
                if channel.kernel is not None:
                    assert links.distance is not None  # the reader asks for coordinates
                    if channel.kernel.shape == POWER_LAW:  # a link of length 0 can only belong to other layers
                        fall = values[index] * links.distance.masked_fill(links.distance == 0, 1.0).log()
                    else:
                        fall = links.distance / values[index]
                    weights = weights * torch.exp(-fall)
                rows.append(weights)
            return torch.stack(rows) if rows else values.new_zeros(0, links.index.shape[1])

        return self._keep("weights", batch, compute)

    def dilutions(self, batch: Batch) -> Float[Tensor, "stratum epoch channel"]:
        """By which a pressure is multiplied before its response."""
        return self._keep("dilutions", batch, partial(self._multipliers, self.channel_dilutions, batch))

    def respond(self, channel: int, pressure: Float[Tensor, "*site"]) -> Float[Tensor, "*site"]:
        """What is felt of a diluted pressure. A response below 0 counts as 0."""
        if (response := self.channels[channel].response) is None:
            return pressure
        return evaluate(response, self._named() | {PRESSURE: pressure}).clamp(min=0)

    def curves(self, batch: Batch) -> tuple[Float[Tensor, "channel knot"], Float[Tensor, "stratum epoch channel"], int]:
        """The first fields of a kernel's `Responses`, for every pressure that can occur."""
        responds = self.feeds.new_tensor([channel.response is not None for channel in self.channels])
        dilutions = self.dilutions(batch) * responds
        target = batch.link_index[1]
        weights = self.link_weights(batch).detach().T
        factors = dilutions.detach()[self.strata(batch).row]
        most = weights.new_zeros(len(factors), len(responds)).index_add(0, target, weights) * factors.amax(1)
        single = weights * factors.amin(1)[target]
        first, knots = knots_between(np.min(single[single > 0].cpu().numpy(), initial=np.inf), float(most.max()))
        responses = (partial(self.respond, channel) for channel in range(len(responds)))
        return torch.stack([tabulated(each, responds.new_tensor(knots)) for each in responses]), dilutions, first

    def forward(
        self, occupancy: Occupancy, batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        def felt(channel: int) -> Tensor:
            shares = occupancy[..., self.declaration.stages_of(self.channels[channel].state)].sum(-1, keepdim=True)
            mean = self.pressure(channel, shares, batch, steps)
            if self.channels[channel].response is None:
                return mean
            variance = self.pressure(channel, shares * (1 - shares), batch, steps, power=2)
            log_none = self.pressure(channel, (-shares.clamp(max=1 - 1e-7)).log1p(), batch, steps, power=0)
            return averaged(partial(self.respond, channel), mean, variance, log_none)

        return self._rates(lambda column: column[:, :, None].expand(*occupancy.shape, -1), felt, batch, steps)

    def leaving(self, states: States, batch: Batch, steps: Steps) -> ByExit:
        def felt(channel: int) -> Tensor:
            shares = lookup(self.feeds[channel].to(batch.dtype), states)
            return self.respond(channel, self.pressure(channel, shares, batch, steps))

        return self._rates(partial(_own_rows, states), felt, batch, steps)

    def pressure(
        self, index: int, shares: Float[Tensor, "node time ..."], batch: Batch, steps: Steps, power: int = 1
    ) -> Float[Tensor, "node time ..."]:
        """In one channel: the neighbours' `shares`, summed with that `power` of their weights."""
        channel = self.channels[index]
        flat = shares.flatten(2)
        weights = self.link_weights(batch)[index]
        if (links := batch.links) is not None:
            total = links.incoming(flat, weights if power == 1 else weights.sign() * weights**power, steps)
            if links.pools_in(channel.layer):
                if channel.covariates:
                    flat = flat * self._in_steps(self.infectivity(batch)[..., index, None], batch, steps)
                total = total + links.pooled(flat, channel.layer, steps)
        elif power == 1:
            total = batch.graph.incoming(flat)
        else:
            graph = replace(batch.graph, edge_weight=weights.sign() * weights**power)
            total = batch.kept.setdefault(("graph", power), graph).incoming(flat)
        if channel.dilution != 0:
            total = total * self._in_steps(self.dilutions(batch)[..., index, None], batch, steps) ** power
        return total.view(shares.shape)

    def _rates(
        self, rows: Callable[[Tensor], Tensor], felt: Callable[[int], Tensor], batch: Batch, steps: Steps
    ) -> Tensor:
        """`rows` lays a column of the table out as the result; `felt` gives what multiplies a channel's column."""
        table = self._in_steps(self.short_table(batch), batch, steps)
        rates = rows(table[..., 0])
        for channel in range(len(self.channels)):
            rates = torch.addcmul(rates, rows(table[..., 1 + channel]), felt(channel)[..., None])
        if batch.links is None or batch.links.entry is None:
            return rates
        entered = batch.links.positions(steps) >= batch.links.entry[:, None]
        return rates * entered.view(*entered.shape, *[1] * (rates.ndim - 2))

    def _in_steps(self, values: Float[Tensor, "stratum epoch ..."], batch: Batch, steps: Steps) -> Tensor:
        """As [node, time, ...], where an axis along which nothing differs has length 1."""
        values = values if values.shape[1] == 1 else values[:, self._epochs(batch)[steps]]
        values = values.to(batch.dtype)
        return values if len(values) == 1 else values[self.strata(batch).row]

    def _epochs(self, batch: Batch) -> Int[Tensor, " step"]:
        if (key := ("epochs", *self.changes)) not in batch.kept:  # a copy to a GPU would wait for it in every step
            batch.kept[key] = torch.as_tensor(self.epochs(batch), device=batch.device)
        return batch.kept[key]

    def _link_effects(self, index: int, batch: Batch) -> Float[Tensor, " link"]:
        """Of the covariates of a link's ends on its weight. The reader cuts a link wherever one of them changes."""
        links = batch.links
        assert links is not None
        epoch = 0 if links.steps is None else self._epochs(batch)[links.steps[0].clamp(max=batch.num_steps - 1)]
        source, target = self.strata(batch).row[links.index]
        known = self._named()
        for name in covariates_in(network := self.channels[index].network):
            values = self._covariate(name, batch)
            known = known | {Variable(name): values[target, epoch], Variable(name, True): values[source, epoch]}
        return self.infectivity(batch)[source, epoch, index] * self._varied(1.0, network, known)

    def _varied(self, rate: Value, network: Value, known: dict[Any, Any]) -> Tensor:
        rate_values, logs = (self.places.new_zeros(()) + evaluate(each, known) for each in (rate, network))
        return rate_values.clamp(min=0) * logs.exp()

    def _named(self) -> dict[Any, Any]:
        return self._keep("named", None, lambda: self.named.by_name(self.named()))

    def _covariate(self, name: str, batch: Batch) -> Float[Tensor, "stratum epoch"]:
        example = self.strata(batch).example
        firsts = self.first_steps(batch)
        if batch.changing is not None and name in batch.changing.values:
            values = torch.as_tensor(batch.changing.values[name], device=batch.device)
            values = (values if len(values) == 1 else values[example])[:, batch.changing.epochs[firsts]]
        elif name in batch.covariates:
            values = batch.covariates[name][example, None]
        else:
            raise InputError(f"The study was read without `{name}`. Read it again for this model.")
        return values.expand(len(example), len(firsts))

    def _multipliers(self, effects: ValueArray, batch: Batch) -> Float[Tensor, "stratum epoch row"]:
        coefficients = effects.signed(self.named())
        total = coefficients.new_zeros(len(self.strata(batch).example), len(self.first_steps(batch)), len(coefficients))
        for name, column in zip(self.covariates, coefficients.T, strict=True):
            total = total + (self._covariate(name, batch) - self.declaration.centres.get(name, 0.0))[..., None] * column
        return total.exp()

    def _keep(self, name: str, batch: Batch | None, compute: Callable[[], Any]) -> Any:
        if self.kept is None:
            return compute()
        key = name, id(batch)
        if key not in self.kept:
            with torch.set_grad_enabled(self.keeps_graph and torch.is_grad_enabled()):
                self.kept[key] = compute(), batch  # held, so that no other batch can take its id
        return self.kept[key][0]


def _own_rows(states: States, column: Float[Tensor, "#node #time state exit"]) -> Tensor:
    if column.shape[:2] == (1, 1):
        return lookup(column[0, 0], states)
    column = column.expand(*states.shape[:2], -1, -1)
    return column.gather(2, states[..., None].expand(-1, -1, -1, column.shape[3]))
