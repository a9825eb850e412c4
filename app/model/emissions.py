"""Emissions: the law of what is observed of a node, given its state."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int, Shaped
from torch import Generator, Tensor, nn

from app.common.errors import InputError
from app.model.kernel import categorical, safe_log
from app.model.rates import lookup
from app.model.study import NO_RESULT, has_result

ResultTable = Float[Tensor, "state result"]
Cells = Shaped[Tensor, "*site cell"]


class Emission(nn.Module):
    """One column of observations. A subclass writes `log_prob`, and `sample` if a twist is to be trained on it.

    Its values are numbers. For labels, see `Categorical`. Any ``nn.Parameter`` in it is learned with the rates.
    """

    labels: tuple[str, ...] = ()
    width = 1  # cells per result, along the last axis of the results

    @property
    def coding(self) -> tuple[str, ...]:
        """What its cells mean."""
        return self.labels

    def log_prob(self, values: Float[Tensor, "*site"]) -> Float[Tensor, "*site state"]:
        """The log density of each value in each state: the paper's log potential ``log G``.

        Args:
            values: Observed values. Missing ones are never passed.
        """
        raise NotImplementedError

    def sample(self, states: Int[Tensor, "*site"], generator: Generator) -> Shaped[Tensor, "*site"]:
        """Draw one value for each state.

        Args:
            states: Positions among the model's states.
            generator: The source of all randomness, on the device of `states`.
        """
        raise InputError(f"{type(self).__name__} has no `sample`, which simulating and training a twist need.")

    def log_cells(self, cells: Cells, dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        """`log_prob`, and 0 where there is no result. The engine calls this and `redraw`."""
        results = cells[..., 0]
        given = has_result(results)
        # A value that was really observed fills the gaps: any other might give NaN gradients.
        stand_in = results.flatten()[given.flatten().byte().argmax()].nan_to_num(1.0) if results.numel() else 1.0
        return torch.where(given[..., None], self.log_prob(torch.where(given, results, stand_in)).to(dtype), 0.0)

    def redraw(self, states: Int[Tensor, "*site"], design: Cells, generator: Generator) -> Cells:
        return self.censor(self.sample(states, generator).to(design)[..., None], design)

    def censor(self, drawn: Cells, design: Tensor) -> Cells:
        """Newly drawn results, censored where those of the design are and the same censored result fits."""
        return drawn


class Labelled(Emission):
    """Results that are positions in `labels`. A subclass writes `table`."""

    def table(self) -> ResultTable:
        raise NotImplementedError

    def table_at(self, cells: Cells) -> Float[Tensor, "*site state result"]:
        """`table` for each of these results. It need only broadcast."""
        return self.table()

    def outcomes(self) -> Float[Tensor, "state outcome"]:
        """`table` without the censored results, which come last: rows that sum to 1."""
        return self.table()

    def log_prob(self, values: Shaped[Tensor, "*site"]) -> Float[Tensor, "*site state"]:
        return self.log_cells(values[..., None], torch.float64)

    def log_cells(self, cells: Cells, dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        table = self.table()
        rows = torch.cat([torch.ones_like(table[:, :1]), table], dim=1).T.to(dtype)
        codes = as_codes(cells[..., 0]) - NO_RESULT
        # A gradient's lookup is a product, which cannot hold an infinity.
        return safe_log(lookup(rows, codes)) if rows.requires_grad else lookup(safe_log(rows), codes)

    def sample(self, states: Int[Tensor, "*site"], generator: Generator) -> Int[Tensor, "*site"]:
        return categorical(lookup(self.outcomes().log().float(), states), generator)


class Categorical(Labelled):
    """Labelled results with known probabilities. To learn them, name them in `declare`.

    Args:
        labels: The results as the table of observations spells them.
        probabilities: A row for each state, with the probability of each label.
    """

    probabilities: ResultTable

    def __init__(self, labels: Sequence[object], probabilities: Sequence[Sequence[float]]) -> None:
        super().__init__()
        self.labels = tuple(map(str, labels))
        self.register_buffer("probabilities", as_distributions(probabilities, len(labels), "Categorical"))

    def table(self) -> ResultTable:
        return self.probabilities


def as_distributions(rows: Sequence[Sequence[float]], size: int, name: str) -> Float[Tensor, "row outcome"]:
    """A user's rows of probabilities, checked. `name` is for the message."""
    if any(len(row) != size or min(row) < 0 or not abs(sum(row) - 1) < 1e-6 for row in rows):
        raise InputError(f"{name}: each distribution needs {size} probabilities that sum to 1.")
    return torch.tensor([[float(value) for value in row] for row in rows], dtype=torch.float64)


def as_codes(results: Shaped[Tensor, "*site"]) -> Int[Tensor, "*site"]:
    """Positions among the labels, also where the results are stored as floats."""
    return (results.nan_to_num(NO_RESULT) if results.is_floating_point() else results).long()


def draw_outcomes(weights: Float[np.ndarray, "*site outcome"], rng: np.random.Generator) -> Int[np.ndarray, "*site"]:
    """One for each site, in proportion to its weights."""
    cumulative = weights.cumsum(-1)
    return (cumulative <= rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(-1).astype(np.int8)
