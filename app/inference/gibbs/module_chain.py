"""Gibbs sweeps in torch, for any module and any device. They need no derivative of it in the states.

The nodes of one colour are put in each state in turn, at all times at once. One call of the module then gives their
own rates, and what each does to the steps of the nodes that it affects. Their whole paths are redrawn from that.
"""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.gibbs.module_shard import Colour, Laws, ModuleShard, ModuleStatistics, Path
from app.inference.kernel_inputs import array
from app.inference.scan import Messages, Transfers, draw_path, messages
from app.model.events import Events
from app.model.paths import log_start_and_results
from app.model.weights import gradient

FLOOR = 1e-30  # of a step's probability, so that the sweeps find their way out of an impossible path


class ModuleChain:
    """Like `Chain`. Between sweeps it holds jumps at random times within their steps, which suit any grid."""

    def __init__(self, shard: ModuleShard) -> None:
        nodes = len(shard.group)
        self.place(np.zeros(nodes, np.int8), np.zeros(nodes, np.int64), np.empty(0), np.empty(0, np.int8))
        self.stuck = self.blamed = self.work = 0

    def place(self, *paths: np.ndarray) -> None:
        self.paths = paths

    def held(self) -> tuple[np.ndarray, ...]:
        return tuple(each.copy() for each in self.paths)

    def sweeping(
        self, shard: ModuleShard, betas: np.ndarray, weights: np.ndarray, stats: ModuleStatistics, seed: int
    ) -> Iterator[None]:
        rng = np.random.default_rng(seed)
        sweep = _Sweep(shard, self._on_grid(shard))
        self.trace = np.zeros(len(betas))
        for at, (beta, weight) in enumerate(zip(betas, weights, strict=True)):
            yield
            found = sweep.run(float(beta), int(rng.integers(2**62)), bool(weight), bool(weight and len(stats.score)))
            for total, part in zip(stats, found, strict=True):
                total += weight * part[: len(total)]
            stats.evidence[:] = found.evidence
            self.trace[at] = weight * found.beta_gradient.sum()
        impossible = (_taken(sweep.laws, sweep.path) <= FLOOR).any(1)
        self.stuck = int(impossible.sum()) * (betas[-1] == 1)
        self.blamed = int(impossible.byte().argmax())
        self.work += sweep.work
        self._off_grid(shard, array(sweep.path, np.int8), rng)

    def _on_grid(self, shard: ModuleShard) -> Path:
        start, count, times, states = self.paths
        batch = shard.batch
        nodes = np.arange(len(start)).repeat(count)
        group = shard.group[nodes]
        knots = (np.arange(len(batch.times))[:, None] + 1j * (batch.times - batch.times[:, :1])).ravel()
        after = (np.searchsorted(knots, group + 1j * times) - group * batch.times.shape[1]).clip(1, batch.num_steps)
        path = Events(start, after, nodes, states).sorted().at(np.arange(batch.num_steps + 1))
        return torch.as_tensor(path.T.copy(), device=batch.device).long()

    def _off_grid(self, shard: ModuleShard, path: Int[np.ndarray, "node time"], rng: np.random.Generator) -> None:
        exits = shard.model.rates.exits
        # The state that a node enters first, on its way from one to another within a step.
        ways = [
            [[end] * (end in row) + [at for at in row if end in exits[at]] + [end] for end in range(len(exits))]
            for row in exits
        ]
        node, step = np.nonzero(path[:, 1:] != path[:, :-1])
        ends = path[node, step + 1]
        entered = np.stack(
            [np.array([[way[0] for way in row] for row in ways], np.int8)[path[node, step], ends], ends], 1
        )
        knots = shard.batch.times - shard.batch.times[:, :1]
        opens, closes = (knots[shard.group[node], step + end, None] for end in (0, 1))
        shares = rng.uniform(0.01, 0.99, entered.shape)
        kept = np.stack([entered[:, 0] != ends, node >= 0], 1)
        shares[kept[:, 0]] = np.sort(shares[kept[:, 0]])
        counts = np.bincount(node, kept.sum(1), len(path)).astype(np.int64)
        self.place(path[:, 0], counts, (opens + shares * (closes - opens))[kept], entered[kept])


class _Sweep:
    """The present path, with its `laws` and the rates that it `leaves` at."""

    def __init__(self, shard: ModuleShard, path: Path) -> None:
        self.shard = shard
        self.path = path
        self.work = 0
        self._evaluate()

    @torch.no_grad()
    def run(self, beta: float, seed: int, counted: bool, scores: bool) -> ModuleStatistics:
        """If a rate has changed that no redrawn node was thought to reach, the sweep is made again."""
        shard = self.shard
        before = self.path.clone()
        while True:
            found = shard.new_statistics()
            most = shard.settings.most_colours if beta == 1 else None
            self.generator = Generator(shard.batch.device).manual_seed(seed)
            for at in (order := np.random.default_rng(seed).permutation(len(shard.colours))[:most]):
                self._redraw(shard.colours[at], beta, found if counted or not beta else None, scores)
            expected = self.laws
            if scores and beta == 1:
                found.score[1:] = self._score()
            self._evaluate()
            if shard.reach > shard.furthest or torch.allclose(expected, self.laws, rtol=1e-3, atol=1e-7):
                self.work += len(order) * shard.colour_work
                return found
            shard.reach_further()
            self.path = before.clone()
            self._evaluate()

    @torch.no_grad()
    def _evaluate(self) -> None:
        self.laws, self.leaves = self.shard.laws(self.shard.rates(self.path), self.path, self.shard.batch.widths)

    @torch.enable_grad()
    def _score(self) -> np.ndarray:
        shard = self.shard
        laws, _ = shard.laws(shard.rates(self.path), self.path, shard.batch.widths)
        ends = log_start_and_results(shard.model, shard.batch, self.path[..., None])
        return gradient(_taken(laws, self.path).clamp(min=FLOOR).log().sum() + ends.sum(), shard.model)

    def _redraw(self, colour: Colour, beta: float, found: ModuleStatistics | None, scores: bool) -> None:
        shard = self.shard
        nodes, affected, owner = colour
        count = len(nodes)
        present = self.path[nodes]
        laws, leaves = self._shifted(colour)
        size = len(laws)
        # For each state of the nodes, the shift that puts them in it.
        shifts = (torch.arange(size, device=nodes.device).view(-1, 1, 1) - present[:, :-1]) % size
        own, own_leaves = (
            each[:, :count].take_along_dim(shifts[..., None], 0).movedim(0, 2) for each in (laws, leaves)
        )
        others = self.path[affected[count:]]
        fits = _taken(laws[:, count:], others[None])
        if beta < 1:
            reference = shard.reference[affected[count:]].take_along_dim(others[:, :-1, None, None], 2)[:, :, 0]
            fits = beta * fits + (1 - beta) * _taken(reference, others)
        logs = fits.new_zeros(shifts.shape).index_add_(1, owner[count:], fits.clamp(min=FLOOR).log()).gather(0, shifts)
        feedback = (logs - logs.amax(0)).clamp(min=-80).double().exp().movedim(0, 2)
        mixed = (beta * own + (1 - beta) * shard.reference[nodes]).double().clamp(min=FLOOR)
        moves = mixed * feedback[..., None]
        transfers = moves * shard.potentials[nodes, 1:, None]
        earlier, later = (each / each.amax(-1, keepdim=True) for each in messages(shard.first[nodes], transfers))
        drawn = draw_path(shard.first[nodes], transfers, later, self.generator)
        chosen = ((drawn - present) % size)[None, owner, :-1, None]
        self.laws[affected] = laws.take_along_dim(chosen, 0)[0]
        self.leaves[affected] = leaves.take_along_dim(chosen, 0)[0]
        self.path[nodes] = drawn
        if found is None:
            return
        rows = nodes.cpu().numpy()
        joint = earlier * later
        found.marginals[rows] = array(joint / joint.sum(-1, keepdim=True), np.float64)
        scales = (transfers * later[:, 1:, None]).sum(-1).amax(-1).log().sum(1)
        found.evidence[rows] = array(scales + (shard.first[nodes] * later[:, 0]).sum(-1).log(), np.float64)
        if scores:
            pairs = earlier[:, :-1, :, None] * transfers * later[:, 1:, None]
            slopes = (pairs * (own - shard.reference[nodes]) / mixed).sum((2, 3)) / pairs.sum((2, 3))
            found.beta_gradient[rows] = array(slopes.sum(1), np.float64)
            found.rates[rows] = array(own_leaves)
            found.lag[rows] = array(self._lag(nodes, earlier, moves, later, own_leaves), np.float64)

    def _shifted(self, colour: Colour) -> tuple[Float[Tensor, "shift affected step state"], Tensor]:
        """The affected nodes' `laws` and `leaves`, with the colour's states moved on by 0, 1, and so on."""
        shard = self.shard
        nodes, affected, _ = colour
        size = self.laws.shape[2]
        found = [(self.laws[affected], self.leaves[affected])]
        for shift in range(1, size):
            trial = self.path.index_copy(0, nodes, (self.path[nodes] + shift) % size)
            found.append(shard.laws(shard.rates(trial)[affected], trial[affected], shard.batch.widths[affected]))
        laws, leaves = map(torch.stack, zip(*found, strict=True))
        return laws, leaves

    def _lag(self, nodes: Tensor, earlier: Messages, moves: Transfers, later: Messages, leaves: Tensor) -> Tensor:
        """To first order, what the likelihood gains if each change of a node's rates acts for half a step more."""
        shard = self.shard
        expected = (earlier[:, :-2, :, None] * moves[:, :-1]).sum(2)
        ahead = (later * shard.potentials[nodes])[:, 1:-1]
        gains = ahead[..., shard.model.rates.targets] - ahead[..., None]
        slopes = (expected[..., None] * gains * leaves.diff(dim=1)).sum((2, 3)) / (expected * ahead).sum(2)
        steps = np.arange(1, shard.batch.num_steps)
        on_time = shard.model.rates.constant_since(shard.batch)[1:] == steps  # a declared change comes at its knot
        return (slopes * shard.batch.widths[nodes, :-1] / 2) @ slopes.new_tensor(~on_time)


def _taken(laws: Laws, path: Path) -> Float[Tensor, "*node step"]:
    return laws.take_along_dim(path[..., 1:, None], -1)[..., 0]
