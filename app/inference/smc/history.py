"""The particles' weights and ancestry: resampling, what an SMC run leaves behind, and the estimates from it."""

import math

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.model.batch import Batch
from app.model.kernel import uniform


def normalise(log_weights: Float[Tensor, "*group particle"]) -> Float[Tensor, "*group particle"]:
    """Weights that sum to 1. Where every particle is dead they are equal."""
    return log_weights.clamp(min=torch.finfo(log_weights.dtype).min).softmax(-1)


def ess_share(weights: Float[Tensor, "*group particle"]) -> Float[Tensor, "*group"]:
    """The effective sample size of normalised weights, as a share of the particles."""
    return 1 / (weights.square().sum(-1) * weights.shape[-1])


def systematic(
    weights: Float[Tensor, "group particle"], generator: Generator, count: int | None = None
) -> Int[Tensor, "group draw"]:
    """Systematic resampling (Kitagawa, 1996): particle s has floor(count w_s) or ceil(count w_s) offspring."""
    count = count or weights.shape[-1]
    below = weights.double().cumsum(-1)
    # Points in (0, total], where the total is as it was rounded: none can land on a weight of 0.
    points = (torch.arange(1, count + 1, device=weights.device) - uniform(below[:, :1], generator)) / count
    return torch.searchsorted(below, points * below[:, -1:]).clamp(max=weights.shape[-1] - 1)


class History:
    """The particles' states, log weights and ancestors at each grid time."""

    def __init__(self, batch: Batch, particles: int) -> None:
        self.batch = batch
        times = batch.num_steps + 1
        graph = batch.graph
        # Stored time by time, as they are written; the views have the usual order of axes.
        self.states = torch.empty(times, graph.num_nodes, particles, dtype=torch.int8, device=batch.device)
        self.states = self.states.movedim(0, 1)
        self.log_weights = torch.empty(graph.num_groups, times, particles, dtype=torch.float64, device=batch.device)
        self.ancestors = torch.zeros_like(self.log_weights, dtype=torch.long)

    def record(self, time: int, states: Tensor, log_weights: Tensor, ancestors: Tensor | None = None) -> None:
        if states.device.type == "cpu":  # torch's threads would then spin, on the cores that the kernels need
            self.states[:, time].numpy()[:] = states[:, 0].numpy()
        else:
            self.states[:, time] = states[:, 0]
        self.log_weights[:, time] = log_weights
        if ancestors is not None:
            self.ancestors[:, time] = ancestors

    @property
    def log_likelihood(self) -> Float[Tensor, " group"]:
        return self.log_weights[:, -1].logsumexp(-1) - math.log(self.log_weights.shape[-1])

    @property
    def final_weights(self) -> Float[Tensor, "group particle"]:
        return normalise(self.log_weights[:, -1])

    @property
    def ess_over_time(self) -> Float[Tensor, "group time"]:
        """Before any resampling at that time."""
        return ess_share(normalise(self.log_weights))

    @property
    def ess(self) -> Float[Tensor, " group"]:
        """The mean over each group's own times, padding left out."""
        real = torch.nn.functional.pad(self.batch.group_widths > 0, (1, 0), value=True)
        return ((self.ess_over_time * real).sum(1) / real.sum(1)).clamp(max=1)

    def paths(self, chosen: Int[Tensor, "group path"] | None = None) -> Int[Tensor, "node time path"]:
        """The ancestral paths of the chosen final particles, by default of all."""
        groups, times, particles = self.ancestors.shape
        # From each final particle to its ancestor at each time, by doubling the span of the known ancestries.
        last = torch.arange(particles, device=self.batch.device).expand(groups, 1, -1)
        back = torch.cat([self.ancestors[:, 1:], last], dim=1)
        for span in (2**level for level in range((times - 1).bit_length())):
            back = torch.cat([back[:, :-span].gather(2, back[:, span:]), back[:, -span:]], dim=1)
        if chosen is not None:
            back = back.gather(2, chosen[:, None].expand(-1, times, -1))
        parts = zip(self._in_blocks(self.states), self._in_blocks(back), strict=True)
        return torch.cat([states.gather(2, self.batch.graph.to_nodes(own)) for states, own in parts], dim=1)

    def draw_paths(self, count: int, generator: Generator) -> Int[Tensor, "node time path"]:
        """Equally weighted paths, resampled by the final weights."""
        return self.paths(systematic(self.final_weights, generator, count))

    def marginals(self, num_states: int, from_paths: bool = False) -> Float[Tensor, "node time state"]:
        """From the weighted particles at each time, or from the final particles' paths.

        The first are smoothing marginals as far as the twist is right, and filtering marginals with no twist.
        The second are always smoothing marginals, but early times rest on few distinct ancestors.
        """
        graph = self.batch.graph
        states = self.paths() if from_paths else self.states
        weights = self.final_weights[:, None].expand_as(self.log_weights) if from_paths else normalise(self.log_weights)
        shares = []
        for block, own in zip(self._in_blocks(states), self._in_blocks(weights), strict=True):
            empty = own.new_zeros(*block.shape[:2], num_states, dtype=self.batch.dtype)
            shares.append(empty.scatter_add_(2, block.long(), graph.to_nodes(own.to(empty.dtype))))
        return torch.cat(shares, dim=1)

    def _in_blocks(self, values: Tensor, size: int = 2**21) -> tuple[Tensor, ...]:
        """Some times at once, with about `size` states: an index takes eight times the memory of the states."""
        return values.split(max(1, size // self.states[:, 0].numel()), dim=1)
