"""The rates that a declaration describes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.model.batch import Batch, Steps
from app.model.declaration import POWER_LAW, Declaration, Effects
from app.model.grid_links import GridLinks
from app.model.parameters import Parameters, Table
from app.model.rates import CachedRates, lookup


class ContactRates(CachedRates):
    """``rate = base + slope . pressure``. A channel's pressure is the summed weight of neighbours in its state.

    A node's own covariates scale its `base` and `slope`, and a term may act only for a while. Layers, distance kernels
    and the neighbours' covariates give each channel its own weights on the links. Windows, entries and exits say in
    which steps a link holds.
    """

    places: Float[Tensor, "term state exit column"]
    any_precision = True

    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        terms = declaration.terms
        super().__init__(len(declaration.states), [(term.source, term.target) for term in terms])
        self.named, self.channels, self.covariates = parameters, declaration.channels, declaration.covariates
        self.contact_states = [channel.state for channel in self.channels]
        self.has_covariates = any(term.covariates for term in terms)
        self.weighs_links = any(channel.kernel or channel.covariates for channel in self.channels)
        self.declaration, self.windows = (
            declaration,
            np.array([(term.start, term.end) for term in terms]).reshape(-1, 2),
        )
        self.changes = tuple(np.unique(self.windows[np.isfinite(self.windows)]).tolist())
        columns = [None, *self.channels]
        places = torch.zeros(len(terms), self.num_states, self.num_exits, len(columns), dtype=torch.float64)
        for index, term in enumerate(terms):
            places[index, term.source, self.exits[term.source].index(term.target), columns.index(term.channel)] = 1
        self.register_buffer("places", places, persistent=False)
        self.term_rates = Table((len(terms),), [((at,), term.rate) for at, term in enumerate(terms)], parameters)
        self.term_effects = self._effects([term.covariates for term in terms])
        self.channel_effects = self._effects([channel.covariates for channel in self.channels])
        kernels = [((at,), channel.kernel.value) for at, channel in enumerate(self.channels) if channel.kernel]
        self.kernel_values = Table((len(self.channels),), kernels, parameters)

    def table(self, batch: Batch | None = None) -> Float[Tensor, "row epoch state exit column"]:
        """The base rate, then each channel's slope, in float64. It has a row for each node, or one for all."""

        def compute() -> Tensor:
            rates = self.term_rates(self.named())[None, None]
            if batch is not None and self.has_covariates:
                rates = rates * self.multipliers(batch)[:, None]
            if batch is not None and self.changes:
                rates = rates * self._acting(batch)
            return (rates @ self.places.flatten(1)).unflatten(-1, self.places.shape[1:])

        return self._keep("table", batch, compute)

    def multipliers(self, batch: Batch) -> Float[Tensor, "node term"]:
        return self._log_linear(self.term_effects, batch).exp()

    def link_weights(self, batch: Batch) -> Float[Tensor, "channel link"]:
        """For a batch that has `links`."""
        links = batch.links
        assert links is not None

        def compute() -> Tensor:
            rows, values = [], self.kernel_values.signed(self.named()).to(batch.dtype)
            for index, channel in enumerate(self.channels):
                weights = links.layer(channel.layer)
                if channel.covariates:
                    infectivity = self._log_linear(self.channel_effects, batch)[:, index].exp().to(batch.dtype)
                    weights = weights * infectivity.index_select(0, links.index[0])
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

    def forward(
        self, occupancy: Float[Tensor, "node time particle state"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        return self._rates(
            lambda column: column[:, :, None].expand(*occupancy.shape, -1),
            lambda state: occupancy[..., state, None],
            batch,
            steps,
        )

    def leaving(
        self, states: Int[Tensor, "node time particle"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        return self._rates(partial(_own_rows, states), lambda state: (states == state).to(batch.dtype), batch, steps)

    def _rates(
        self, rows: Callable[[Tensor], Tensor], share: Callable[[int], Tensor], batch: Batch, steps: Steps
    ) -> Tensor:
        """`rows` lays a column of the table out as the result; `share` gives each node's share of a state."""
        table = self.table(batch).to(batch.dtype)
        if self.changes:
            table = table[:, torch.as_tensor(self.epochs(batch), device=batch.device)[steps]]
        rates = rows(table[..., 0])
        for channel, pressure in enumerate(self._pressures(share, batch, steps)):
            rates = torch.addcmul(rates, rows(table[..., 1 + channel]), pressure[..., None])
        return _once_entered(rates, batch, steps)

    def _acting(self, batch: Batch) -> Float[Tensor, "node epoch term"]:
        begins = batch.times[:, np.unique(self.epochs(batch), return_index=True)[1], None]
        acting = (self.windows[:, 0] <= begins) & (begins < self.windows[:, 1])
        return batch.graph.to_nodes(torch.as_tensor(acting).to(batch.device, torch.double))

    def _pressures(self, share: Callable[[int], Tensor], batch: Batch, steps: Steps) -> list[Tensor]:
        if batch.links is None:
            return [batch.graph.incoming(share(state)) for state in self.contact_states]
        channels = zip(self.contact_states, self.link_weights(batch), strict=True)
        return [_along(batch.links, share(state), weights, steps) for state, weights in channels]

    def _effects(self, rows: Sequence[Effects]) -> Table:
        entries = [((at, self.covariates.index(name)), value) for at, row in enumerate(rows) for name, value in row]
        return Table((len(rows), len(self.covariates)), entries, self.named)

    def _log_linear(self, effects: Table, batch: Batch) -> Float[Tensor, "node row"]:
        centres = self.declaration.centres
        covariates = torch.stack([batch.covariates[name] - centres.get(name, 0.0) for name in self.covariates], dim=1)
        return covariates @ effects.signed(self.named()).T

    def _keep(self, name: str, batch: Batch | None, compute: Callable[[], Tensor]) -> Tensor:
        if self.kept is None:
            return compute()
        key = name, id(batch)
        if key not in self.kept:
            with torch.no_grad():
                self.kept[key] = compute(), batch  # held, so that no other batch can take its id
        return self.kept[key][0]


def _along(links: GridLinks, values: Tensor, weights: Tensor, steps: Steps) -> Tensor:
    return links.incoming(values.flatten(2), weights, steps).view(values.shape)


def _own_rows(states: Int[Tensor, "node time particle"], column: Float[Tensor, "#node #time state exit"]) -> Tensor:
    if column.shape[:2] == (1, 1):
        return lookup(column[0, 0], states)
    if column.shape[1] == 1:  # not expanded over time, whose gradient would be as large as the states
        index = states.flatten(1)[..., None].expand(-1, -1, column.shape[3])
        return column[:, 0].gather(1, index).view(*states.shape, -1)
    return column.gather(2, states[..., None].expand(-1, -1, -1, column.shape[3]))


def _once_entered(rates: Float[Tensor, "node time ..."], batch: Batch, steps: Steps) -> Tensor:
    if batch.links is None or batch.links.entry is None:
        return rates
    entered = batch.links.positions(steps) >= batch.links.entry[:, None]
    return rates * entered.view(*entered.shape, *[1] * (rates.ndim - 2))
