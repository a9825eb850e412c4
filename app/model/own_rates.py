"""A user's own rate module, with the initial law and the tests of a declaration."""

from copy import deepcopy

import numpy as np
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call

from app.errors import InputError
from app.model.batch import Batch, Steps
from app.model.declaration import Declaration
from app.model.declared import DeclaredSystem
from app.model.rates import Rates
from app.model.system import LatentSystem

MOST_NAMED = 50  # weights; those of a larger module are not reported one by one


class AnyPrecision(Rates):
    """Holds a module in float64 and runs it in the batch's precision: sampling uses float32, curvatures float64."""

    def __init__(self, own: Rates) -> None:
        super().__init__(own.num_states, [(source, target) for source, row in enumerate(own.exits) for target in row])
        self.own = deepcopy(own).double()

    def forward(
        self, occupancy: Float[Tensor, "node time particle state"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        held = dict(self.own.named_parameters()) | dict(self.own.named_buffers())
        cast = {name: tensor.to(batch.dtype) for name, tensor in held.items() if tensor.is_floating_point()}
        rates = functional_call(self.own, cast, (occupancy, batch, steps))
        if rates.shape != (wanted := (*occupancy.shape, self.num_exits)):
            raise InputError(
                f"rates: forward returned the shape {tuple(rates.shape)}, not {wanted}. "
                "Its axes are node, time, particle, state and exit."
            )
        if (rates < 0).any():
            raise InputError("rates: forward returned a negative rate. Learn logarithms, and return their exp().")
        return rates


class OwnRatesSystem(LatentSystem):
    """The declaration's transitions play no part."""

    rates: AnyPrecision

    def __init__(self, declaration: Declaration, rates: Rates) -> None:
        super().__init__()
        self.rates, self.declared = AnyPrecision(rates), DeclaredSystem(declaration)
        self.conditions_on_first_results = self.declared.conditions_on_first_results
        self.learned = [name for name, weight in rates.named_parameters() if weight.requires_grad]
        if shared := set(self.learned) & set(declaration.parameters):
            raise InputError(f"model.parameters.{min(shared)} is also a weight of the rate module. Rename one of them.")

    @property
    def names(self) -> list[str]:
        """One for each learned number, in the order of `parameters()`."""
        shapes = {name: self.rates.own.get_parameter(name).shape for name in self.learned}
        own = [f"{name}{list(index) or ''}" for name, shape in shapes.items() for index in np.ndindex(*shape)]
        return own + self.declared.named.names

    def log_initial(self, batch: Batch) -> Float[Tensor, "node state"]:
        return self.declared.log_initial(batch)

    def emissions(self) -> list[Float[Tensor, "state result"]]:
        return self.declared.emissions()

    def values(self) -> dict[str, float]:
        weights = [self.rates.own.get_parameter(name) for name in self.learned]
        if sum(weight.numel() for weight in weights) > MOST_NAMED:
            return self.declared.values()
        numbers = [number for weight in weights for number in weight.flatten().tolist()]
        return dict(zip(self.names, numbers, strict=False)) | self.declared.values()
