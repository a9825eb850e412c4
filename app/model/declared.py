"""The model that a declaration describes."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor, nn

from app.common.errors import InputError
from app.config.schema import Config
from app.model.base import Model
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declaration import Declaration, Distribution, Test
from app.model.emissions import Emission, Labelled, as_codes, draw_outcomes
from app.model.kernel import safe_log
from app.model.numeric import NumericTest
from app.model.parameters import Parameters, ValueArray


class DeclaredLaw(nn.Module):
    """The initial law, where it is the same for every node."""

    def __init__(self, law: Distribution, parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.declared = law
        self.law = ValueArray.of_distributions([law], parameters)

    def probabilities(self) -> Float[Tensor, " state"]:
        return self.law(self.named())[0]

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        return safe_log(self.probabilities()).expand(batch.graph.num_nodes, -1)


class LawByLevel(nn.Module):
    """Each node has the law of its level of a covariate, whose indicators the reader provides."""

    def __init__(self, laws: tuple[tuple[str, Distribution], ...], parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.levels = [level for level, _ in laws]
        self.laws = ValueArray.of_distributions([law for _, law in laws], parameters)

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        if not batch.covariates.keys() >= set(self.levels):
            raise InputError(f"The study was read without `{self.levels[0]}`. Read it again for the declared model.")
        indicators = torch.stack([batch.covariates[level] for level in self.levels], dim=1)
        return safe_log(indicators.double() @ self.laws(self.named()))


class DeclaredTest(Labelled):
    """A censored result has the summed probability of the outcomes that it stands for."""

    covers: Bool[Tensor, "result outcome"]

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.rows = ValueArray.of_distributions(test.probabilities, parameters)
        self.test = test
        self.labels = test.results
        self.is_censored = bool(test.censored)
        self.is_learned = bool(self.rows.weights.any())
        outcomes = range(len(test.probabilities[0]))
        sets = [*((outcome,) for outcome in outcomes), *test.censored]
        covers = torch.tensor([[outcome in covered for outcome in outcomes] for covered in sets])
        self.register_buffer("covers", covers, persistent=False)

    def outcomes(self) -> Float[Tensor, "state outcome"]:
        return self.rows(self.named())

    def table(self) -> Float[Tensor, "state result"]:
        outcomes = self.outcomes()
        return outcomes @ self.covers.T.to(outcomes.dtype) if self.is_censored else outcomes

    def log_potential(self, results: Shaped[Tensor, "*site"], dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        # A test with nothing to learn is spared a backward pass through every result.
        with torch.set_grad_enabled(self.is_learned and torch.is_grad_enabled()):
            return super().log_potential(results, dtype)

    def censor(self, drawn: Shaped[Tensor, "*site"], design: Shaped[Tensor, "*site"]) -> Shaped[Tensor, "*site"]:
        return torch.where(self.covers[as_codes(design), drawn.long()], design, drawn) if self.is_censored else drawn

    def simulate(
        self, states: Int[np.ndarray, "*site"], design: Shaped[Tensor, "*site cell"], rng: np.random.Generator
    ) -> Shaped[Tensor, "*site cell"]:
        """`redraw` for the simulator, which works in NumPy."""
        drawn = draw_outcomes(self.outcomes().cpu().numpy()[states], rng)
        return self.censor(torch.tensor(drawn).to(design), design[..., 0])[..., None]


class DeclaredModel(Model):
    """All its parts share one set of named parameters."""

    rates: ContactRates
    initial: DeclaredLaw | LawByLevel | None

    def __init__(self, declaration: Declaration, config: Config | None = None) -> None:
        parameters = Parameters(declaration)
        initial: nn.Module | None = DeclaredLaw(declaration.initial, parameters) if declaration.initial else None
        if declaration.initial_by:
            initial = LawByLevel(declaration.initial_by, parameters)
        tests: dict[str, Emission] = {
            test.column: (NumericTest if test.laws else DeclaredTest)(test, parameters) for test in declaration.tests
        }
        super().__init__(initial, ContactRates(declaration, parameters), tests, declaration.states)
        self.declaration = declaration
        self.config = config  # that it was declared by, for checkpoints

    @property
    def named(self) -> Parameters:
        return self.rates.named
