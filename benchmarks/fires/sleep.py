"""Would a network that sleep trains on simulated fires start the chains better than the fitted front does?"""

from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import nn

from app.fire import chain
from app.fire.effects import Effects
from app.fire.fire import Fire
from app.fire.model import SpreadModel
from benchmarks.common import Figures
from benchmarks.fires.mapped import bundled, mean_and_error
from benchmarks.fires.simulated import DAYS, SIDE, blank, drawn, histories

THRESHOLDS = 0.3, 0.45, 0.55, 0.7  # of the probability, one for each chain


def images(fire: Fire) -> torch.Tensor:
    """The log counts of hot spots in each half of a day."""
    halves = (2 * fire.spot_times - 0.5).astype(int)
    return torch.tensor(np.log1p([fire.counts(fire.spots[halves == half]) for half in range(2 * DAYS)])).float()


def trained(fires: int = 1000, steps: int = 1200, width: int = 24) -> nn.Module:
    """It gives each cell's log odds of having ignited, and the time at which it did."""
    torch.manual_seed(0)
    law, rng = bundled().law, np.random.default_rng(1)
    examples = [drawn(blank(SIDE), law, rng, 15) for _ in range(fires)]
    inputs = torch.stack([images(fire) for fire, _ in examples])
    times = torch.tensor(np.array([ignition for _, ignition in examples])).float()
    layers = [nn.Conv2d(width if at else 2 * DAYS, width, 3, 1, gap, gap) for at, gap in enumerate((1, 2, 4, 8, 2))]
    network = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())), nn.Conv2d(width, 2, 1))
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.008, total_steps=steps)
    for step in range(steps):
        batch = torch.randint(fires, (8,))
        seen, truth = (each[batch].rot90(step, (-2, -1)) for each in (inputs, times))
        odds, time = network(seen).unbind(1)
        lit = truth.isfinite()
        loss = nn.functional.binary_cross_entropy_with_logits(odds, 1.0 * lit)
        optimizer.zero_grad()
        (loss + (time - truth)[lit].abs().sum() / lit.numel()).backward()
        optimizer.step()
        schedule.step()
    return network


@torch.no_grad()
def starts(network: nn.Module, model: SpreadModel, *unused: Any) -> list:
    odds, time = network(images(model.fire)).flatten(1).numpy()

    def run(threshold: float, effects: Effects, end: float, rng: np.random.Generator) -> np.ndarray:
        times = model.unburned()
        lit = (odds > np.log(threshold / (1 - threshold))) & model.home & (time < end)
        times[lit] = np.clip(time[lit], 0.01, None)[:, None] + np.cumsum([0, *effects.stays])
        return times

    return [partial(run, threshold) for threshold in THRESHOLDS]


def start_network(scratch: Path) -> Figures:
    """The squared error of the map, over the fire's area. Both ways get the same fires and the same steps."""
    network, initialise = trained(), chain.FireChain.initialise

    def suited(own: chain.FireChain, *arguments: Any) -> None:
        """The network proposes no rates, so they are drawn before any cell moves."""
        initialise(own, *arguments)
        for _ in range(5):
            own.step(sweeps=0)

    errors = []
    for fire, truth, draws in histories():
        with (
            patch.object(chain, "initialisers", partial(starts, network)),
            patch.object(chain.FireChain, "initialise", suited),
        ):
            others = chain.draw_ignitions(fire, bundled().law, DAYS, np.random.default_rng(0)) < np.inf
        errors.append([np.square(each.mean(0) - truth).sum() / truth.sum() for each in (draws, others)])
    front, learned = np.transpose(errors)
    return {
        "fitted front": mean_and_error(front),
        "network": mean_and_error(learned),
        "network less front": mean_and_error(learned - front),
    }
