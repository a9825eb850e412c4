"""The model that a declaration describes."""

import torch
from jaxtyping import Bool, Float, Shaped
from torch import Tensor

from app.model.base import Model
from app.model.contact_rates import ContactRates
from app.model.declaration import Declaration, Distribution, Test
from app.model.emissions import Emission, Labelled, as_codes
from app.model.initial import SharedLaw
from app.model.parameters import Parameters, Table


class DeclaredLaw(SharedLaw):
    def __init__(self, law: Distribution, parameters: Parameters) -> None:
        super().__init__()
        self.named, self.law = parameters, Table.of_distributions([law], parameters)

    def probabilities(self) -> Float[Tensor, " state"]:
        return self.law(self.named())[0]


class DeclaredTest(Labelled):
    """A censored result has the summed probability of the outcomes that it stands for."""

    covers: Bool[Tensor, "result outcome"]

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__()
        self.named, self.rows = parameters, Table.of_distributions(test.probabilities, parameters)
        self.labels, self.is_censored = test.results, bool(test.censored)
        outcomes = range(len(test.probabilities[0]))
        sets = [*((outcome,) for outcome in outcomes), *test.censored]
        covers = torch.tensor([[outcome in covered for outcome in outcomes] for covered in sets])
        self.register_buffer("covers", covers, persistent=False)

    def outcomes(self) -> Float[Tensor, "state outcome"]:
        return self.rows(self.named())

    def table(self) -> Float[Tensor, "state result"]:
        outcomes = self.outcomes()
        return outcomes @ self.covers.T.to(outcomes.dtype) if self.is_censored else outcomes

    def censor(self, drawn: Shaped[Tensor, "*site"], design: Shaped[Tensor, "*site"]) -> Shaped[Tensor, "*site"]:
        return torch.where(self.covers[as_codes(design), drawn.long()], design, drawn) if self.is_censored else drawn


class DeclaredModel(Model):
    """All its parts share one set of named parameters."""

    rates: ContactRates
    initial: DeclaredLaw | None

    def __init__(self, declaration: Declaration) -> None:
        parameters = Parameters(declaration)
        initial = None if declaration.initial is None else DeclaredLaw(declaration.initial, parameters)
        tests: dict[str, Emission] = {test.column: DeclaredTest(test, parameters) for test in declaration.tests}
        super().__init__(initial, ContactRates(declaration, parameters), tests, declaration.states)
        self.declaration = declaration

    @property
    def named(self) -> Parameters:
        return self.rates.named
