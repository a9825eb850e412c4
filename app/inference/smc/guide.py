"""The guide: a twist that needs no training, ``h_m(z) = prod_i b[i, m, z_i]``.

Each node is smoothed exactly as a Markov chain whose kernel is frozen at its neighbours' marginals. A feedback
factor adds what the node's state does to the evidence of the others. Where nodes do not interact, the guide is
the true look-ahead function.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from app.common.errors import check_positive
from app.inference.exact.chain import SOLVER
from app.inference.kernel_inputs import LEAST_MARGINAL, GuideSettings
from app.inference.smc.scan import smooth_by_scan
from app.inference.smc.twist import LookAhead, Twist
from app.model.base import Model
from app.model.batch import Batch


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
    count, graph = model.rates.num_states, batch.graph
    if not model.contact_rates or count ** min(graph.largest, SOLVER.dense_states) > SOLVER.dense_states:
        return True
    return graph.num_nodes * batch.num_steps * count**3 > small


@torch.no_grad()
def compute_guide(model: Model, batch: Batch, iterations: int | None = None, *, compiled: bool = True) -> Smoothing:
    """On the CPU, compiled kernels do the work. ``compiled=False`` forces the torch path that a GPU takes."""
    settles = iterations is None and not compiled
    compiled = compiled and batch.device.type == "cpu"
    if compiled and model.contact_rates and model.contact_rates.has_kernels(batch):
        return guide_by_kernels(model, batch, iterations, only_reports=False)
    settings = _settings(model, iterations)
    potentials, log_scales = model.potential_grid(batch)
    initial = model.log_initial(batch).exp()
    with model.rates.frozen():
        twist, marginals, evidence = _iterate(model, batch, initial, potentials, settings, compiled, settles)
    return Smoothing(twist, marginals, batch.graph.pool(evidence.double()) + log_scales.sum(1))


@torch.no_grad()
def guide_by_kernels(model: Model, batch: Batch, iterations: int | None, only_reports: bool) -> Smoothing:
    """`only_reports` leaves out the twist, and the marginals between reports, and so most of the memory."""
    from app.inference.smc.kernels.guide import smooth_contacts

    rates, settings = model.contact_rates, _settings(model, iterations)
    assert rates is not None
    potentials, log_scales = model.result_potentials(batch)
    initial = model.log_initial(batch).exp()
    with rates.frozen():
        twist, marginals, evidence = smooth_contacts(rates, batch, initial, potentials, settings, only_reports)
    return Smoothing(twist, marginals, log_scales.sum(1).index_add(0, batch.graph.group, evidence))


def _settings(model: Model, iterations: int | None, of_own_rates: int = 10) -> GuideSettings:
    """Contact rates are cheap, and stop once settled, so they may take more iterations."""
    usual = GuideSettings()
    return usual._replace(iterations=iterations or (usual.iterations if model.contact_rates else of_own_rates))


def _iterate(
    model: Model,
    batch: Batch,
    initial: Tensor,
    potentials: Tensor,
    settings: GuideSettings,
    compiled: bool,
    settles: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    smooth: Callable[..., tuple[Tensor, ...]] = smooth_by_scan
    if compiled:
        from app.inference.smc.kernels.guide import smooth_frozen

        smooth = smooth_frozen
    first = settings.first_marginal if model.contact_rates else 1 / potentials.shape[-1]
    rough = model.rough_marginals(batch)
    frozen_at = torch.full_like(potentials, first) if rough is None else rough.to(batch.dtype)
    feedback, latest = torch.zeros_like(potentials[:, :-1]), frozen_at
    stops = model.contact_rates is not None and (settles or batch.device.type != "cpu")  # as the kernels do
    for iteration in range(settings.iterations):
        with torch.enable_grad():
            rates = _frozen_rates(model, batch, frozen_at.requires_grad_())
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


def _frozen_rates(model: Model, batch: Batch, marginals: Tensor) -> Float[Tensor, "node step state exit"]:
    occupancy = marginals[:, :-1, None] + LEAST_MARGINAL
    rates = model.rates(occupancy, batch, slice(0, batch.num_steps))[:, :, 0].to(batch.dtype)
    # The second term keeps rates that ignore the neighbours in the graph of the gradient.
    return rates * model.rates.allowed + 0 * occupancy[:, :, :, :1]
