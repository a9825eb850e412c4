"""A small model, and its rates as a module."""

import torch

from app import api

TESTED = {"states": ["S", "I"], "initial": {"S": 0.7, "I": 0.3}}
TESTED["emissions"] = {"swab": {"S": {0: 1}, "I": {0: "rest", 1: "sensitivity"}}}
OWN = TESTED | {"parameters": {"sensitivity": 0.8}}
BARE = {"output": {"report": False, "samples": 0, "likelihood_error": False}, "wandb": {"mode": "disabled"}}
EXACT = {"inference": {"method": "exact"}, **BARE}


class Spread(api.Rates):
    """MODEL's rates, with a float32 layer."""

    def __init__(self):
        super().__init__(2, [(0, 1), (1, 0)])
        self.log_spread = torch.nn.Parameter(torch.tensor(0.5).log())

    def forward(self, occupancy, batch, steps):
        infection = 0.1 + batch.graph.incoming(occupancy[..., 1:]) @ self.log_spread.exp()[None]
        return torch.stack([infection, torch.full_like(infection, 0.4)], dim=-1)[..., None]
