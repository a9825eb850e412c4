"""The system that a declaration describes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.model.batch import Batch, Steps
from app.model.declaration import Declaration
from app.model.parameters import Parameters, Table
from app.model.rates import Rates, lookup
from app.model.system import LatentSystem, safe_log


class ContactRates(Rates):
    """``rate = base + slope . pressure``. A channel's pressure is the summed weight of neighbours in its state."""

    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        terms = declaration.terms
        super().__init__(len(declaration.states), [(term.source, term.target) for term in terms])
        self.contact_states = sorted({term.contact for term in terms if term.contact is not None})
        columns = [None, *self.contact_states]
        entries = [
            ((term.source, self.exits[term.source].index(term.target), columns.index(term.contact)), term.rate)
            for term in terms
        ]
        self.named = parameters
        self.kept: Tensor | None = None  # the table's value while the system is frozen
        self.table = Table((self.num_states, self.num_exits, len(columns)), entries, parameters)

    def coefficients(self) -> tuple[Float[Tensor, "state exit"], Float[Tensor, "state exit channel"]]:
        """`base` and `slope`, in float64."""
        table = self.table(self.named()) if self.kept is None else self.kept
        return table[..., 0], table[..., 1:]

    def forward(
        self, occupancy: Float[Tensor, "node time particle state"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        base, slope = (part.to(batch.dtype) for part in self.coefficients())
        rates = base.expand(*occupancy.shape, -1)
        for channel, state in enumerate(self.contact_states):
            rates = rates + slope[..., channel] * batch.graph.incoming(occupancy[..., state])[..., None, None]
        return rates

    def leaving(
        self, states: Int[Tensor, "node time particle"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        base, slope = (part.to(batch.dtype) for part in self.coefficients())
        rates = lookup(base, states)
        for channel, state in enumerate(self.contact_states):
            pressure = batch.graph.incoming((states == state).to(batch.dtype))
            rates = torch.addcmul(rates, lookup(slope[..., channel], states), pressure[..., None])
        return rates


class DeclaredSystem(LatentSystem):
    rates: ContactRates

    def __init__(self, declaration: Declaration) -> None:
        super().__init__()
        self.declaration = declaration
        parameters = Parameters(declaration)
        self.rates = ContactRates(declaration, parameters)
        self.conditions_on_first_results = declaration.initial is None
        self.initial = (
            None if declaration.initial is None else Table.of_distributions([declaration.initial], parameters)
        )
        self.tests = nn.ModuleList(Table.of_distributions(test.probabilities, parameters) for test in declaration.tests)

    @property
    def named(self) -> Parameters:
        return self.rates.named

    @contextmanager
    def frozen(self) -> Iterator[None]:
        before, self.rates.kept = self.rates.kept, self.rates.table(self.named()).detach()
        try:
            yield
        finally:
            self.rates.kept = before

    def log_initial(self, batch: Batch) -> Float[Tensor, "node state"]:
        if self.initial is not None:
            return safe_log(self.initial(self.named())).to(batch.dtype).expand(batch.graph.num_nodes, -1)
        # Flat, and scaled so that the first results add nothing to the likelihood.
        first = self.log_potentials(batch.results[:, 0], batch.dtype)
        return -first.logsumexp(-1, keepdim=True).nan_to_num(neginf=0.0).expand_as(first)

    def emissions(self) -> list[Float[Tensor, "state result"]]:
        values = self.named()
        return [test(values) for test in self.tests]

    def values(self) -> dict[str, float]:
        return self.named.values()
