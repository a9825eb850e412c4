"""The model that a declaration describes."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from app.common.errors import InputError
from app.config.schema import Config
from app.model.base import Model
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declaration import Declaration, Test
from app.model.emissions import Cells, Labelled, ResultTable, as_codes, draw_outcomes
from app.model.kernel import safe_log
from app.model.numeric import NumericTest
from app.model.parameters import Parameters, ValueArray


class DeclaredLaw(nn.Module):
    """The initial law: one for all nodes, or one for each level of a covariate, whose indicators the reader gives."""

    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.declared = declaration.initial
        self.levels = [level for level, _ in declaration.initial_by]
        self.laws = ValueArray.of_distributions(list(declaration.initial_rows().values()), parameters)

    def probabilities(self) -> Float[Tensor, "level state"]:
        return self.laws(self.named())

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        if not self.levels:
            return safe_log(self.probabilities()).expand(batch.graph.num_nodes, -1)
        if not batch.covariates.keys() >= set(self.levels):
            raise InputError(f"The study was read without `{self.levels[0]}`. Read it again for the declared model.")
        indicators = torch.stack([batch.covariates[level] for level in self.levels], dim=1)
        return safe_log(indicators @ self.probabilities())


class DeclaredTest(Labelled):
    """A censored result has the summed probability of the outcomes that it stands for."""

    covers: Bool[Tensor, "result outcome"]

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.rows = ValueArray.of_distributions(test.probabilities, parameters)
        self.test = test
        self.labels = test.results
        self.is_learned = bool(self.rows.weights.any())
        outcomes = range(len(test.probabilities[0]))
        sets = [*((outcome,) for outcome in outcomes), *test.censored]
        covers = torch.tensor([[outcome in covered for outcome in outcomes] for covered in sets])
        self.register_buffer("covers", covers, persistent=False)

    def outcomes(self) -> Float[Tensor, "state outcome"]:
        rows = self.rows(self.named())
        return rows if self.is_learned else rows.detach()  # which spares a backward pass through every result

    def table(self) -> ResultTable:
        outcomes = self.outcomes()
        return outcomes @ self.covers.T.to(outcomes.dtype) if self.test.censored else outcomes

    def censor(self, drawn: Cells, design: Tensor) -> Cells:
        return torch.where(self.covers[as_codes(design), drawn.long()], design, drawn) if self.test.censored else drawn

    def simulate(self, states: Int[np.ndarray, "*site"], design: Cells, rng: np.random.Generator) -> Cells:
        """`redraw` for the simulator, which works in NumPy."""
        drawn = draw_outcomes(self.outcomes().cpu().numpy()[states], rng)
        return self.censor(design.new_tensor(drawn[..., None]), design)


class DeclaredModel(Model):
    """All its parts share one set of named parameters."""

    rates: ContactRates
    initial: DeclaredLaw | None

    def __init__(self, declaration: Declaration, config: Config | None = None) -> None:
        parameters = Parameters(declaration)
        initial = DeclaredLaw(declaration, parameters) if declaration.initial_rows() else None
        tests = {
            test.column: (NumericTest if test.laws else DeclaredTest)(test, parameters) for test in declaration.tests
        }
        super().__init__(initial, ContactRates(declaration, parameters), tests, declaration.states)
        self.declaration = declaration
        self.config = config  # that it was declared by, for checkpoints

    @property
    def named(self) -> Parameters:
        return self.rates.named
