"""The model that a declaration describes."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Generator, Tensor, nn

from app.common.errors import InputError
from app.config.schema import Config
from app.model.arithmetic import names_in
from app.model.base import Model
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declaration import REST, Declaration, Distribution, Effects, Test
from app.model.emissions import Cells, Labelled, ResultTable, as_codes, draw_outcomes
from app.model.kernel import categorical, safe_log
from app.model.numeric import NumericTest
from app.model.parameters import Parameters, ValueArray
from app.model.potential import Potential


class Odds(nn.Module):
    """Covariates' effects on the log odds of a distribution's named entries against `rest`. Fixed numbers stay."""

    is_named: Bool[Tensor, "row outcome"]
    is_free: Bool[Tensor, "row outcome"]

    def __init__(self, rows: Sequence[Distribution], effects: Sequence[Effects], parameters: Parameters) -> None:
        super().__init__()
        self.covariates = list(dict.fromkeys(name for each in effects for name, _ in each))
        self.effects = ValueArray.of_effects(effects, self.covariates, parameters)
        is_named = torch.tensor([[bool(names_in(value)) for value in row] for row in rows])
        is_rest = torch.tensor([[value == REST for value in row] for row in rows])
        self.register_buffer("is_named", is_named, persistent=False)
        self.register_buffer("is_free", is_named | is_rest, persistent=False)

    def forward(
        self, rows: Float[Tensor, "row outcome"], covariates: Float[Tensor, "*site covariate"], values: Tensor
    ) -> Float[Tensor, "*site row outcome"]:
        """`values` are the parameters'."""
        logs = (covariates.double() @ self.effects.signed(values).T).clamp(-600, 600)
        free = rows * self.is_free
        tilted = free * (logs[..., None] * self.is_named).exp()
        return rows - free + tilted * free.sum(-1, keepdim=True) / tilted.sum(-1, keepdim=True).clamp(min=1e-300)


class DeclaredLaw(nn.Module):
    """The initial law: one for all nodes, or one for each level of a covariate, whose indicators the reader gives."""

    def __init__(self, declaration: Declaration, parameters: Parameters) -> None:
        super().__init__()
        self.named = parameters
        self.declared = declaration.initial
        self.levels = [level for level, _ in declaration.initial_by]
        rows = list(declaration.initial_rows().values())
        self.laws = ValueArray.of_distributions(rows, parameters)
        self.odds = Odds(rows, declaration.initial_odds, parameters) if declaration.initial_odds else None
        self.covariates = self.levels + (self.odds.covariates if self.odds else [])

    def probabilities(self) -> Float[Tensor, "level state"]:
        return self.laws(self.named())

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        laws = self.probabilities()
        if not self.covariates:
            return safe_log(laws).expand(batch.graph.num_nodes, -1)
        for name in set(self.covariates) - batch.covariates.keys():
            raise InputError(f"The study was read without `{name}`. Read it again for the declared model.")
        values = torch.stack([batch.covariates[name] for name in self.covariates], dim=1)
        laws = self.odds(laws, values[:, len(self.levels) :], self.named()) if self.odds else laws
        return safe_log((values[:, : len(self.levels), None] * laws).sum(1) if self.levels else laws[:, 0])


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


class TestWithCovariates(DeclaredTest):
    """A result's cells are laid out like those of a `NumericTest`. Its `table` holds where the covariates are 0."""

    def __init__(self, test: Test, parameters: Parameters) -> None:
        super().__init__(test, parameters)
        self.width = test.width
        self.odds = Odds(test.probabilities, test.odds, parameters)

    @property
    def coding(self) -> tuple[str, ...]:
        return self.test.coding

    def table_at(self, cells: Cells) -> Float[Tensor, "*site state result"]:
        return self._outcomes_at(cells) @ self.covers.T.double()

    def log_cells(self, cells: Cells, dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        given = ~cells[..., 0].isnan()
        found = cells[given]
        chances = self.table_at(found)[torch.arange(len(found)), :, found[:, 0].long()]
        log_probs = cells.new_zeros(*given.shape, len(self.test.probabilities), dtype=dtype)
        return log_probs.masked_scatter(given[..., None], safe_log(chances).to(dtype))

    def redraw(self, states: Int[Tensor, "*site"], design: Cells, generator: Generator) -> Cells:
        chances = self._outcomes_at(design).take_along_dim(states[..., None, None], -2)[..., 0, :]
        drawn = categorical(chances.log(), generator).to(design)[..., None]
        return torch.cat([self.censor(drawn, design[..., :1]), design[..., 1:]], -1)

    def simulate(self, states: Int[np.ndarray, "*site"], design: Cells, rng: np.random.Generator) -> Cells:
        generator = Generator(design.device).manual_seed(int(rng.integers(2**62)))
        return self.redraw(torch.as_tensor(states, device=design.device).long(), design, generator)

    def _outcomes_at(self, cells: Cells) -> Float[Tensor, "*site state outcome"]:
        return self.odds(self.outcomes(), cells[..., 2:].nan_to_num(0.0), self.named())


class DeclaredModel(Model):
    """All its parts share one set of named parameters."""

    rates: ContactRates
    initial: DeclaredLaw | None

    def __init__(
        self, declaration: Declaration, config: Config | None = None, potentials: Mapping[str, Potential] | None = None
    ) -> None:
        parameters = Parameters(declaration)
        initial = DeclaredLaw(declaration, parameters) if declaration.initial_rows() else None
        kinds = (NumericTest if t.laws else TestWithCovariates if t.odds else DeclaredTest for t in declaration.tests)
        tests = {test.column: kind(test, parameters) for test, kind in zip(declaration.tests, kinds, strict=True)}
        super().__init__(initial, ContactRates(declaration, parameters), tests, declaration.states, potentials)
        self.declaration = declaration
        self.config = config  # that it was declared by, for checkpoints

    @property
    def named(self) -> Parameters:
        return self.rates.named
