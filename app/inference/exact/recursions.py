"""The forward recursion in torch: for any device, and with derivatives of any order."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from app.common.errors import InputError
from app.inference.exact.complete import impossible_jump
from app.inference.exact.terms import Terms

LEAST = 1e-300  # probability of one time's results: below this, its inverse in the gradient overflows


class Filter:
    """`laws` holds the law at each time, given the results up to that time."""

    def __init__(self, terms: Terms, smoothing: bool = False) -> None:
        self.terms = terms
        self.space = terms.design.space
        self.laws = list[Float[Tensor, "group joint"]]()
        table = terms.log_potentials
        kinds = terms.design.kinds.transpose(0, 1)
        self.by_node = table.index_select(0, kinds.flatten()).view(*kinds.shape, -1)
        log_potentials: Float[Tensor, "time group joint"] = self.space.summed(self.by_node)
        log_potentials = log_potentials if terms.log_joint is None else log_potentials + terms.log_joint
        scales = log_potentials.detach().amax(2, keepdim=True)
        law = self.space.summed(terms.log_initial).exp()
        expected = []
        totals = []
        for time, potential in enumerate((log_potentials - scales).exp().unbind()):
            if time:
                law = terms.advance(law, time - 1)
            if time - 1 in terms.jumps:
                density, leads_to = terms.jumps[time - 1]
                law = torch.zeros_like(law).scatter_add(1, leads_to, law * density)
            expected.append(law)
            law = law * potential
            totals.append(law.detach().sum(1, keepdim=True))  # only a scale, so the last law carries every derivative
            law = law / totals[-1]
            if smoothing:  # in states that the past rules out, the derivatives could overflow
                law = functional.threshold(law, LEAST, 0.0)
            self.laws.append(law)
        if not (possible := (total := torch.stack(totals)) > LEAST).all():
            time, row = (~possible).nonzero()[0, :2].tolist()
            raise self._impossible(expected[time][row], row, time)
        self.log_likelihood: Float[Tensor, " group"] = (total.log() + scales).sum((0, 2)) + law.sum(1).log()

    def _impossible(self, law: Float[Tensor, " joint"], row: int, time: int) -> InputError:
        batch = self.terms.design.batch
        group = batch.groups[row]
        now = float(batch.times[row, time])
        if (record := group.record) and (not law.sum() > LEAST or (record.times[record.latest == now] < now).any()):
            return impossible_jump(group, now)
        blamed = self.by_node[time, row].exp().gather(1, self.space.states) @ law <= LEAST
        if not blamed.any():  # each result is possible alone, but not all of them together
            blamed = batch.observed[:, time].view(len(batch.groups), -1)[row]
        nodes = [node for node, wrong in zip(group.nodes, blamed.tolist(), strict=True) if wrong]
        return InputError(
            f"Series {group.series}, time {now:.10g}, node{'s' * (len(nodes) > 1)} "
            f"{', '.join(nodes)}: the model gives these results probability 0 (or under 1e-300) after the earlier "
            "ones. Allow for test error in model.emissions, or allow the jump in model.transitions at a plausible rate."
        )


@torch.enable_grad()
def smoothed(terms: Terms) -> tuple[Float[Tensor, " group"], Float[np.ndarray, "group time node state"]]:
    """The log-likelihood, and the marginals: its gradient in the log potentials (Eisner, 2016)."""
    terms.log_potentials.requires_grad_()
    found = Filter(terms, smoothing=True)
    (marginals,) = torch.autograd.grad(found.log_likelihood.sum(), found.by_node)
    return found.log_likelihood, marginals.transpose(0, 1).cpu().numpy()
