"""The guide's pass over time as a scan, for a GPU: its operations grow as the logarithm of the grid's length.

Hassan, Särkkä and García-Fernández (2021), "Temporal parallelization of inference in hidden Markov models".
"""

import torch
from jaxtyping import Float
from torch import Tensor

from app.inference.kernel_inputs import LEAST_TWIST
from app.model.kernel import step_chances


def smooth_by_scan(
    rates: Float[Tensor, "node step state exit"],
    widths: Float[Tensor, "node step"],
    targets: Tensor,
    initial: Float[Tensor, "node state"],
    potentials: Float[Tensor, "node time state"],
    factor: Float[Tensor, "node step state"],
    most_numbers: int = 2**26,  # in one product of the scan; more nodes take turns
) -> tuple[Tensor, ...]:
    """Every node's log twist, marginals and log evidence, and the derivative of the evidence in the rates."""
    nodes = max(1, most_numbers // (2 * potentials[0].numel() * len(targets) ** 2))
    chunks = zip(*(each.split(nodes) for each in (rates, widths, initial, potentials, factor)), strict=True)
    parts = [_smooth(targets, *chunk) for chunk in chunks]
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))


def _smooth(
    targets: Tensor, rates: Tensor, widths: Tensor, initial: Tensor, potentials: Tensor, factor: Tensor
) -> tuple[Tensor, ...]:
    with torch.enable_grad():
        log_stay, jumps = step_chances(rates := rates.detach().requires_grad_(), widths[..., None])
        kernels = torch.diag_embed(log_stay.exp()).scatter_add(-1, targets.expand_as(rates), jumps)
    # Doubles, because one state's row of a long product can be far smaller than another's and still matter.
    transfers = (kernels.double() * factor[..., None] * potentials[:, 1:, None]).movedim(0, -1)
    first = initial * potentials[:, 0]
    ends = torch.diag_embed(torch.cat([torch.ones_like(first), first])).movedim(0, -1)[None]
    # The forward pass is the backward pass of the transposed chain, so one scan serves both.
    chains = torch.cat([transfers, transfers.flip(0).transpose(1, 2)], dim=-1)
    later, earlier = _suffix_products(torch.cat([chains, ends])).sum(2).movedim(-1, 0).chunk(2)
    joint = later * earlier.flip(1)
    twists, marginals = (
        each.nan_to_num(0.0).to(rates.dtype, memory_format=torch.contiguous_format)
        for each in (later / later.amax(-1, keepdim=True), joint / joint.sum(-1, keepdim=True))
    )
    ahead = (twists * potentials)[:, 1:, None]
    fit = (kernels * ahead).sum(-1)
    evidence = ((factor * fit).amax(-1).log() - marginals[:, :-1].xlogy(factor).sum(-1)).sum(1)
    evidence = evidence + (first * twists[:, 0]).sum(-1).log()
    pull = torch.where(fit > LEAST_TWIST, marginals[:, :-1] / fit, 0.0)
    (sensitivity,) = torch.autograd.grad(kernels, rates, pull[..., None] * ahead)
    return twists.clamp(min=LEAST_TWIST).log(), marginals, evidence, sensitivity


def _suffix_products(matrices: Float[Tensor, "time state state node"]) -> Float[Tensor, "time state state node"]:
    """``matrices[t] @ ... @ matrices[-1]``, each up to a factor. A product of 0 gives NaN."""
    for level in range((len(matrices) - 1).bit_length()):
        if level % 2:  # a double has the range for two levels
            matrices = matrices / matrices.amax((1, 2), keepdim=True)
        span = 2**level
        # Not `@`: a GPU's matrix routines would pad each tiny matrix to a whole tile.
        matrices = torch.cat([(matrices[:-span, :, :, None] * matrices[span:, None]).sum(2), matrices[-span:]])
    return matrices
