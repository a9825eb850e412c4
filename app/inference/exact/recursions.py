"""The forward and backward recursions in torch: for any device, and with derivatives of any order."""

import torch
from jaxtyping import Float
from torch import Tensor

from app.common.errors import InputError
from app.inference.exact.complete import impossible_jump
from app.inference.exact.terms import Terms

LEAST = 1e-300  # probability of one time's results: below this, its inverse in the gradient overflows


class Filter:
    """`laws` holds the law at each time, given the results up to that time."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.space, self.laws = terms, terms.design.space, list[Float[Tensor, "group joint"]]()
        table, kinds = terms.log_potentials, terms.design.kinds.transpose(0, 1)
        self.by_node = table.index_select(0, kinds.flatten()).view(*kinds.shape, -1)
        self.log_potentials: Float[Tensor, "time group joint"] = self.space.summed(self.by_node)
        scales = self.log_potentials.detach().amax(2, keepdim=True)
        law, expected, totals = self.space.summed(terms.log_initial).exp(), [], []
        for time, potential in enumerate((self.log_potentials - scales).exp().unbind()):
            if time:
                law = terms.advance(law, time - 1)
            if time - 1 in terms.jumps:
                density, leads_to = terms.jumps[time - 1]
                law = torch.zeros_like(law).scatter_add(1, leads_to, law * density)
            expected.append(law)
            totals.append((weighted := law * potential).sum(1, keepdim=True))
            self.laws.append(law := weighted / totals[-1])
        if not (possible := (total := torch.stack(totals)) > LEAST).all():
            time, row = (~possible).nonzero()[0, :2].tolist()
            raise self._impossible(expected[time][row], row, time)
        self.log_likelihood: Float[Tensor, " group"] = (total.log() + scales).sum((0, 2))

    def smoothed(self) -> Float[Tensor, "group time node state"]:
        ahead, marginals = torch.ones_like(self.laws[0]), []
        for time, law in reversed(list(enumerate(self.laws))):
            # States that the past rules out must not set the scale of the others.
            log_ahead = torch.where(law > 0, ahead.log(), -torch.inf)
            marginals.append((law.log() + log_ahead).softmax(1))
            if time:
                ahead = (log_ahead + self.log_potentials[time]).softmax(1)
                if time - 1 in self.terms.jumps:
                    density, leads_to = self.terms.jumps[time - 1]
                    ahead = density * ahead.gather(1, leads_to)
                ahead = self.terms.advance(ahead, time - 1, backward=True)
        return self.space.marginals(torch.stack(marginals[::-1], dim=1))

    def _impossible(self, law: Float[Tensor, " joint"], row: int, time: int) -> InputError:
        batch = self.terms.design.batch
        group = batch.groups[row]
        now = float(batch.times[row, time])
        if (record := group.record) and (not law.sum() > LEAST or (record.times[record.latest == now] < now).any()):
            return impossible_jump(group, now)
        blamed = (self.space.marginals(law) * self.by_node[time, row].exp()).sum(1) <= LEAST
        if not blamed.any():  # each result is possible alone, but not all of them together
            blamed = batch.observed[:, time].view(len(batch.groups), -1)[row]
        nodes = [node for node, wrong in zip(group.nodes, blamed.tolist(), strict=True) if wrong]
        return InputError(
            f"Series {group.series}, time {now:.10g}, node{'s' * (len(nodes) > 1)} "
            f"{', '.join(nodes)}: the model gives these results probability 0 (or under 1e-300) after the earlier "
            "ones. Allow for test error in model.emissions, or allow the jump in model.transitions at a plausible rate."
        )
