"""The guide: a twist that needs no training, ``h_m(z) = prod_i b[i, m, z_i]``.

Each node is smoothed exactly as a Markov chain whose kernel is frozen at its neighbours' marginals. A feedback
factor adds what the node's state does to the evidence of the others. Where nodes do not interact, the guide is
the true look-ahead function.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from app.common.errors import check_positive
from app.inference.exact.chain import SOLVER
from app.inference.kernel_inputs import LEAST_MARGINAL, LEAST_TWIST, GuideSettings
from app.inference.scan import messages
from app.inference.smc.twist import LookAhead, Twist
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import step_chances
from app.model.study import Group


class Smoothing(NamedTuple):
    """The guide on one batch."""

    log_twist: Float[Tensor, "node time state"]
    marginals: Float[Tensor, "node time state"]
    log_likelihood: Float[Tensor, " group"]  # the mean-field approximation, exact for independent nodes


class Guide(Twist):
    """A twist that needs no training: each node is smoothed exactly, with its neighbours at their marginals.

    Args:
        iterations: Passes over all nodes. Default: until it settles, up to 30, for declared rates; else 10.
    """

    guided = True

    def __init__(self, iterations: int | None = None) -> None:
        super().__init__()
        check_positive(iterations=iterations)
        self.iterations = iterations

    def look_ahead(self, model: Model, batch: Batch, power: float = 1.0) -> LookAhead:
        return LookAhead(batch, compute_guide(model, batch, self.iterations).log_twist, None, power)


def needs_kernels(model: Model, batch: Batch, small: int = 2**17) -> bool:
    """A run on small groups has no other use for them, and on a `small` batch torch is done before numba has loaded."""
    count = model.rates.num_states
    graph = batch.graph
    if not model.contact_rates or count ** min(graph.largest, SOLVER.dense_states) > SOLVER.dense_states:
        return True
    return graph.num_nodes * batch.num_steps * count**3 > small


def has_kernels(model: Model, groups: Sequence[Group], device: torch.device) -> bool:
    """Whether the rates are computed within the kernels, so that a whole iteration or step is compiled."""
    is_linear = model.contact_rates is not None and not model.contact_rates.responds
    return device.type == "cpu" and is_linear and not any(group.pools for group in groups)


@torch.no_grad()
def compute_guide(
    model: Model, batch: Batch, iterations: int | None = None, *, compiled: bool = True, only_reports: bool = False
) -> Smoothing:
    """On the CPU, compiled kernels do the work. ``compiled=False`` forces the torch path that a GPU takes.

    Where `has_kernels`, `only_reports` leaves out the twist and the marginals between reports, and so most of
    the memory.
    """
    rates = model.contact_rates
    initial = model.log_initial(batch).exp()
    on_cpu = batch.device.type == "cpu"
    # Contact rates are cheap, and stop once settled, so they may take more iterations.
    settings = GuideSettings(iterations or (30 if rates else 10))
    smooth: Callable[..., tuple[Tensor, ...]] = smooth_by_scan
    if compiled and on_cpu:
        from app.inference.smc.kernels import guide as kernels

        smooth = kernels.smooth_frozen
    with model.rates.frozen():
        if compiled and rates and has_kernels(model, batch.groups, batch.device):
            potentials, log_scales = model.result_potentials(batch)
            found = kernels.smooth_contacts(rates, batch, initial, potentials, settings, only_reports)
        else:
            potentials, log_scales = model.potential_grid(batch)
            stops = rates is not None and not (on_cpu and (compiled or iterations))  # once settled, as the kernels do
            found = _iterate(model, batch, smooth, initial, potentials, settings, stops)
    twist, marginals, evidence = found
    log_likelihood = batch.graph.pool(evidence.double()) + log_scales.sum(1)
    return Smoothing(twist.to(batch.dtype), marginals.to(batch.dtype), log_likelihood)


def _iterate(
    model: Model,
    batch: Batch,
    smooth: Callable,
    initial: Tensor,
    potentials: Tensor,
    settings: GuideSettings,
    stops: bool,
) -> tuple[Tensor, ...]:
    first = settings.first_marginal if model.contact_rates else 1 / potentials.shape[-1]
    rough = model.rough_marginals(batch)
    frozen_at = torch.full_like(potentials, first) if rough is None else rough.to(batch.dtype)
    feedback = torch.zeros_like(potentials[:, :-1])
    latest = frozen_at
    for iteration in range(settings.iterations):
        with torch.enable_grad():
            occupancy = frozen_at.requires_grad_()[:, :-1, None] + LEAST_MARGINAL
            rates = model.rates(occupancy, batch, slice(0, batch.num_steps))[:, :, 0].to(batch.dtype)
            # The second term keeps rates that ignore the neighbours in the graph of the gradient.
            rates = rates * model.rates.allowed + 0 * occupancy[:, :, :, :1]
        # 1 + f rather than exp(f): one neighbour's effect on a rare jump is linear in its state.
        factor = torch.where(feedback > 0, 1 + feedback, (1 - feedback).reciprocal())
        twist, marginals, evidence, sensitivity = smooth(
            rates.detach(), batch.widths, model.rates.targets, initial, potentials, factor
        )
        if iteration == settings.iterations - 1:
            break
        if stops and iteration >= settings.fewest_iterations and (marginals - latest).abs().max() < settings.settled:
            break
        latest = marginals
        (slope,) = torch.autograd.grad(rates, frozen_at, sensitivity, materialize_grads=True)
        feedback = torch.lerp(feedback, slope[:, :-1], settings.damping)
        frozen_at = marginals if iteration == 0 else torch.lerp(frozen_at.detach(), marginals, settings.damping)
    return twist, marginals, evidence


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
    first = initial * potentials[:, 0]
    earlier, later = messages(first, kernels.double() * factor[..., None] * potentials[:, 1:, None])
    joint = later * earlier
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
