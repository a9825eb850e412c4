"""torch's Adam without its Optimizer class, whose first call imports torch's compiler and so takes seconds."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

MOMENTS = ("exp_avg", "exp_avg_sq")
USUAL = {"eps": 1e-8, "weight_decay": 0, "amsgrad": False, "maximize": False, "foreach": None, "fused": None}


class Adam:
    """It takes the steps of ``torch.optim.Adam``, and either can go on from the other's `state_dict`."""

    def __init__(
        self, weights: list[nn.Parameter], lr: float, betas: tuple[float, float] = (0.9, 0.999), **options: bool
    ) -> None:
        self.weights, self.state = weights, dict[int, dict[str, Tensor]]()
        self.param_groups: list[dict[str, Any]] = [{"lr": lr, "betas": betas, **USUAL, **options, "params": weights}]

    def zero_grad(self) -> None:
        for weight in self.weights:
            weight.grad = None

    @torch.no_grad()
    def step(self) -> None:
        group, used = self.param_groups[0], {at: w for at, w in enumerate(self.weights) if w.grad is not None}
        for at in (at for at in used if at not in self.state):
            self._hold(at, {"step": torch.zeros(()), **dict.fromkeys(MOMENTS, torch.zeros_like(used[at]))})
        first, second, steps = ([self.state[at][name] for at in used] for name in (*MOMENTS, "step"))
        weights: list[Any] = list(used.values())
        options = {name: group[name] for name in ("lr", *USUAL)}
        options |= {"beta1": group["betas"][0], "beta2": group["betas"][1]}
        adam(weights, [weight.grad for weight in weights], first, second, [], steps, **options)

    def state_dict(self) -> dict[str, Any]:
        positions = list(range(len(self.weights)))
        return {"state": self.state, "param_groups": [self.param_groups[0] | {"params": positions}]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.param_groups[0] |= stored["param_groups"][0] | {"params": self.weights}
        for at, state in stored["state"].items():
            self._hold(at, state)

    def _hold(self, at: int, state: dict[str, Tensor]) -> None:
        weight = self.weights[at]
        step = state["step"].to(weight.device if self.param_groups[0]["fused"] else "cpu", copy=True)
        self.state[at] = {"step": step, **{name: state[name].to(weight, copy=True) for name in MOMENTS}}
