"""The forward-backward algorithm as a scan, whose operations grow as the logarithm of the grid's length.

That suits a GPU. See Hassan, Särkkä and García-Fernández (2021), "Temporal parallelization of inference in hidden
Markov models".
"""

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.model.kernel import categorical

Transfers = Float[Tensor, "node step state state"]
"""From each state to each other, with the potential at the step's end. Doubles, for rows can differ vastly."""
Messages = Float[Tensor, "node time state"]


def messages(first: Float[Tensor, "node state"], transfers: Transfers) -> tuple[Messages, Messages]:
    """The weight of each state up to each time, and that of all after it. Each is up to a factor, and may be NaN."""
    transfers = transfers.movedim(0, -1)
    ends = torch.diag_embed(torch.cat([torch.ones_like(first), first])).movedim(0, -1)[None]
    # The forward pass is the backward pass of the transposed chain, so one scan serves both.
    chains = torch.cat([transfers, transfers.flip(0).transpose(1, 2)], dim=-1)
    later, earlier = _suffix_products(torch.cat([chains, ends])).sum(2).movedim(-1, 0).chunk(2)
    return earlier.flip(1), later


def draw_path(
    first: Float[Tensor, "node state"], transfers: Transfers, later: Messages, generator: Generator
) -> Int[Tensor, "node time"]:
    """Each step draws a successor for every state, and a scan composes those maps."""
    start = categorical((first * later[:, 0]).log(), generator)[:, None]
    maps = categorical((transfers * later[:, 1:, None]).log(), generator)
    for level in range((maps.shape[1] - 1).bit_length()):
        span = 2**level
        maps = torch.cat([maps[:, :span], maps[:, span:].gather(2, maps[:, :-span])], dim=1)
    return torch.cat([start, maps.take_along_dim(start[..., None], 2)[..., 0]], dim=1)


def _suffix_products(matrices: Float[Tensor, "time state state node"]) -> Float[Tensor, "time state state node"]:
    """``matrices[t] @ ... @ matrices[-1]``, each up to a factor. A product of 0 gives NaN."""
    for level in range((len(matrices) - 1).bit_length()):
        if level % 2:  # a double has the range for two levels
            matrices = matrices / matrices.amax((1, 2), keepdim=True)
        span = 2**level
        # Not `@`: a GPU's matrix routines would pad each tiny matrix to a whole tile.
        matrices = torch.cat([(matrices[:-span, :, :, None] * matrices[span:, None]).sum(2), matrices[-span:]])
    return matrices
