"""A latent interacting particle system: an initial law, rates and emissions."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.model.batch import Batch
from app.model.rates import Rates, lookup
from app.model.study import NO_RESULT


class LatentSystem(nn.Module):
    """What inference needs of a model. Given the states, nodes start and are tested independently."""

    rates: Rates
    conditions_on_first_results = False

    def log_initial(self, batch: Batch) -> Float[Tensor, "node state"]:
        raise NotImplementedError

    def emissions(self) -> list[Float[Tensor, "state result"]]:
        """For each test, the probability of each result in each state."""
        raise NotImplementedError

    def outcomes(self) -> list[Float[Tensor, "state outcome"]]:
        """`emissions` without the censored results, which come last: rows that sum to 1."""
        return self.emissions()

    def censor(self, drawn: Int[Tensor, "*site test"], design: Int[Tensor, "*site test"]) -> Int[Tensor, "*site test"]:
        """Newly drawn results, censored where those of the design are and the same censored result fits."""
        return drawn

    def values(self) -> dict[str, float]:
        """The parameters that have names."""
        return {}

    def rough_marginals(self, batch: Batch) -> Float[Tensor, "node time state"] | None:
        """Where the guide's iterations start, if the system knows better than an even spread."""
        return None

    def extra_loss(self, batch: Batch) -> Tensor | float:
        """What the wake phase adds to its loss per node."""
        return 0.0

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Within this block the weights do not change, so a system may keep what it derives from them."""
        yield

    def log_potentials(self, results: Int[Tensor, "*site test"], dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        """``log G``: the log-probability of the results in each state, 0 where there are none."""
        total = torch.zeros((), dtype=dtype, device=results.device)
        for test, emission in zip(range(results.shape[-1]), cycle(self.emissions())):
            rows = torch.cat([torch.ones_like(emission[:, :1]), emission], dim=1).T.to(dtype)
            total = total + safe_log(lookup(rows, results[..., test].long() - NO_RESULT))
        return total

    def log_potential_grid(self, batch: Batch) -> Float[Tensor, "node time state"]:
        """`log_potentials` at every grid time. Most have no result, so only the others are computed."""
        return self._on_grid(batch, 0.0, self.log_potentials(batch.results[*batch.result_sites], batch.dtype))

    def potential_grid(self, batch: Batch) -> Float[Tensor, "node time state"]:
        return self._on_grid(batch, 1.0, self.log_potentials(batch.results[*batch.result_sites], batch.dtype).exp())

    def _on_grid(self, batch: Batch, elsewhere: float, values: Float[Tensor, "result state"]) -> Tensor:
        grid = values.new_full((*batch.results.shape[:2], self.rates.num_states), elsewhere)
        return grid.index_put_(tuple(batch.result_sites), values)


def free_weights(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad and weight.numel()]


def safe_log(values: Tensor) -> Tensor:
    """A logarithm that gives -inf at 0 with a gradient of 0, not NaN."""
    if not values.requires_grad:
        return values.log()
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).log(), -torch.inf)
