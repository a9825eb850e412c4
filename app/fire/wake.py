"""The wake loss of the fuel network, on one fire's drawn history."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.fire.chain import FireChain, FireStatistics
from app.fire.effects import DISTANCES, HEADINGS
from app.fire.kernels import SLOTS
from app.fire.network import FuelNetwork


class FuelLoss:
    """Minus the log density of the ignitions and of the hidden wind, up to a constant.

    The hidden effects take up whatever the network misses, so given them it would hardly learn. The gusts are
    therefore summed out, and the hidden wind gives way as the network comes to explain it. That is a change of
    variables (Papaspiliopoulos, Roberts and Sköld 2007), so the gradient still estimates the likelihood's.
    """

    def __init__(self, network: FuelNetwork, chain: FireChain, drawn: FireStatistics) -> None:
        self.network = network
        self.fire = chain.fire
        self.given = given = chain.model.parameters
        effects = chain.effects
        slot, cell, direction = drawn.links[:, :3].astype(int).T
        caused, risk = drawn.links[:, 3:].T
        day = slot // SLOTS
        cells = len(chain.times)
        sites, site = np.unique(day * cells + cell, return_inverse=True)
        self.sites = np.divmod(sites, cells)
        fuel = chain.model.fuel
        before = np.log(fuel[np.minimum(day, len(fuel) - 1), cell, direction])

        # How far a change of each link's log fuel moves its day's hidden wind: a ridge regression on the headings.
        due = np.zeros((len(effects.daily), len(HEADINGS)))
        np.add.at(due, (day, direction), by_link := risk * effects.rates.reshape(-1, len(HEADINGS))[slot, direction])
        turns = HEADINGS - (due @ HEADINGS / (due.sum(1, keepdims=True) + 1e-9))[:, None]
        curvature = np.einsum("dw,dwi,dwj->dij", due, turns, turns) + np.eye(2) / given.wind_sd**2
        pull = (turns @ np.linalg.inv(curvature))[day, direction] * by_link[:, None]

        device = network.linear.device
        self.slot, self.day, self.direction, self.site = (
            torch.as_tensor(each, device=device) for each in (slot, day, direction, site)
        )
        usual = given.gust_shape * drawn.lulls[:, None] / given.hours
        shapes = given.gust_shape + drawn.caused.sum((2, 3))
        self.caused, self.risk, self.before, self.pull, self.daily, self.usual, self.shapes = (
            torch.as_tensor(each, dtype=torch.float32, device=device)
            for each in (caused, risk, before, pull, effects.daily, usual.ravel(), shapes.ravel())
        )

    def log_fuel(self, shift: Tensor | float = 0.0) -> Float[Tensor, " link"]:
        return self.network(self.fire, *self.sites, shift)[self.site, self.direction]

    def __call__(self) -> Tensor:
        change = self.log_fuel() - self.before
        wind = self.daily[:, 1:].index_add(0, self.day, -self.pull * change[:, None])
        turned = (wind @ wind.new_tensor(HEADINGS.T)).log_softmax(1) + wind.new_tensor(
            np.log(len(HEADINGS) / DISTANCES**2)
        )
        log_rates = change + (self.daily[:, :1] + turned)[self.day, self.direction]
        due = self.usual.index_add(0, self.slot, self.risk * log_rates.exp())
        memory = self.given.wind_memory
        fresh = torch.cat([wind[:1], (wind[1:] - memory * wind[:-1]) / (1 - memory**2) ** 0.5])
        prior = fresh.square().sum() / (2 * self.given.wind_sd**2)
        return (self.shapes * due.log()).sum() - (self.caused * log_rates).sum() + prior
