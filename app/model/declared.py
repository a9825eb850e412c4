"""The system that a declaration describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declaration import Declaration, Test
from app.model.parameters import Parameters, Table
from app.model.system import LatentSystem, safe_log

__all__ = ["ContactRates", "DeclaredSystem"]


class Assay(nn.Module):
    """One test. A censored result has the summed probability of the outcomes that it stands for."""

    covers: Bool[Tensor, "result outcome"]

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__()
        self.outcomes = Table.of_distributions(test.probabilities, parameters)
        self.is_censored = bool(test.censored)
        outcomes = range(len(test.probabilities[0]))
        sets = [*((outcome,) for outcome in outcomes), *test.censored]
        covers = torch.tensor([[outcome in covered for outcome in outcomes] for covered in sets])
        self.register_buffer("covers", covers, persistent=False)

    def forward(self, values: Float[Tensor, " parameter"]) -> Float[Tensor, "state result"]:
        outcomes = self.outcomes(values)
        return outcomes @ self.covers.T.to(outcomes.dtype) if self.is_censored else outcomes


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
        self.tests = nn.ModuleList(Assay(test, parameters) for test in declaration.tests)

    @property
    def named(self) -> Parameters:
        return self.rates.named

    @contextmanager
    def frozen(self) -> Iterator[None]:
        before, self.rates.kept = self.rates.kept, {}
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

    def outcomes(self) -> list[Float[Tensor, "state outcome"]]:
        return [
            law[:, : len(test.probabilities[0])]
            for law, test in zip(self.emissions(), self.declaration.tests, strict=True)
        ]

    def censor(self, drawn: Int[Tensor, "*site test"], design: Int[Tensor, "*site test"]) -> Int[Tensor, "*site test"]:
        if not any(test.censored for test in self.declaration.tests):
            return drawn
        slots = zip(cycle(self.tests), design.long().unbind(-1), drawn.long().unbind(-1))
        covered = torch.stack([test.get_buffer("covers")[given, new] for test, given, new in slots], dim=-1)
        return torch.where(covered, design, drawn)

    def values(self) -> dict[str, float]:
        return self.named.values()
