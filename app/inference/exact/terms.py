"""What the recursions read: of a batch, once; and of the model, at each value of its parameters."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from app.inference.exact.chain import SOLVER, JointChain, JointSpace
from app.model.base import Model
from app.model.batch import Batch
from app.model.counters import ExtendedStates


class Design:
    """Groups of one size, on grids that hold their visits, changes and recorded jumps.

    During an epoch the rates hold, and so does what the records allow. Several epochs may share their rates.
    """

    # The solver keeps these here: the kernel's layout, and the groups divided by whether they are stiff.
    blocks: object = None
    stiff = torch.zeros(0, dtype=torch.bool)
    parts: list["Design"]

    def __init__(self, model: Model, batch: Batch) -> None:
        self.batch = batch
        self.count = len(batch.groups)
        size = len(batch.groups[0].nodes)
        self.extended = ExtendedStates(model.rates, batch.groups)
        self.space = JointSpace.of(self.extended, size, batch.device)
        self.rated = model.batch(batch.groups[:1], dtype=batch.dtype) if _alike(model, batch) else batch
        self.results, kinds = _distinct(batch.results.flatten(0, 1))
        self.ruled_out = kinds.new_zeros(len(self.results), self.extended.size, dtype=torch.bool)
        self.finer: dict[int, Design] = {}  # by how often the longest step is halved
        self.jumps = {}  # the groups, nodes and states of those at exact times, by the step that they end
        since = rates_since = model.rates.constant_since(batch)
        if (record := batch.record) is not None:
            allowed, fits = self.extended.masks(batch)
            changes = np.diff(allowed, axis=1, prepend=allowed[:, :1]).any((0, 2))
            since = np.maximum(since, np.maximum.accumulate(np.arange(batch.num_steps) * changes))
            columns = np.stack([*np.divmod(record.nodes, size), record.states])
            for step in np.unique(record.steps[record.exact]).tolist():
                due = record.exact & (record.steps == step)
                self.jumps[step] = torch.as_tensor(columns[:, due], device=batch.device).unbind()
            # Where a record rules states out, the result is a kind of its own.
            ruled_out = torch.as_tensor(~fits, device=batch.device).flatten(0, 1)
            sites = ruled_out.any(1).nonzero()[:, 0]
            self.results = torch.cat([self.results, self.results[kinds[sites]]])
            kinds[sites] = torch.arange(len(self.ruled_out), len(self.results), device=batch.device)
            self.ruled_out = torch.cat([self.ruled_out, ruled_out[sites]])
        self.kinds: Int[Tensor, "group time node"] = kinds.view(self.count, size, -1).mT.contiguous()
        firsts, self.epochs = np.unique(since, return_inverse=True)
        self.spans = [slice(*ends) for ends in pairwise([*firsts.tolist(), batch.num_steps])]
        self.rate_steps, self.rates_of = np.unique(rates_since[firsts], return_inverse=True)
        self.barred: Bool[Tensor, "epoch group move joint"] | None = None
        if record is not None:
            barred = torch.as_tensor(~allowed[:, firsts], device=batch.device).unflatten(0, (self.count, size))
            nodes = torch.arange(size, device=batch.device)[:, None, None]
            self.barred = barred.movedim(2, 0)[:, :, nodes, self.space.entered].flatten(2, 3).contiguous()

    @cached_property
    def widths(self) -> tuple[Float[Tensor, " width"], Int[Tensor, "step group"]]:
        """The distinct ones, and which each step has."""
        distinct, place = self.batch.group_widths.T.cpu().unique(return_inverse=True)
        return distinct.to(self.batch.device), place.contiguous().to(self.batch.device)

    def dense_size(self, terms: float = SOLVER.usual_terms) -> float:
        """The numbers that whole transition matrices take, with the powers and weights that they come from."""
        cells = self.space.size**2
        powers = len(self.spans) * len(self.rated.groups) * terms
        needed = powers * cells + self.count * self.batch.num_steps * (terms + cells)
        return needed if self.space.size <= SOLVER.dense_states else np.inf


@dataclass(frozen=True)
class Terms:
    design: Design
    unbarred: list[JointChain]  # of each of `design.rate_steps`
    log_initial: Float[Tensor, "group node state"]
    log_potentials: Float[Tensor, "kind state"]  # of `design.results`
    jumps: dict[int, tuple[Float[Tensor, "group joint"], Int[Tensor, "group joint"]]]  # see `JointChain.jumps`
    log_joint: Float[Tensor, "time group joint"] | None  # of the model's potentials

    @classmethod
    def of(cls, model: Model, design: Design) -> "Terms":
        with ExitStack() as stack:
            for named in model.declared_parameters:
                if named.computed is None:
                    stack.enter_context(named.computed_once())
            if model.contact_rates:
                stack.enter_context(model.contact_rates.shared())
            chains = [JointChain.of(model, design.rated, design.space, step) for step in design.rate_steps.tolist()]
            log_initial = model.log_initial(design.batch).unflatten(0, (design.count, -1))
            log_potentials = model.log_potentials(design.results, torch.float64)
        base = design.space.base
        rates_of = design.rates_of[design.epochs]
        jumps = {step: chains[rates_of[step]].jumps(*own) for step, own in design.jumps.items()}
        log_potentials = log_potentials[:, base].masked_fill(design.ruled_out, -torch.inf)
        log_joint = None
        if model.potentials:
            states = base[design.space.states].repeat(design.count, 1)[:, None]
            times = (slice(time, time + 1) for time in range(design.batch.num_steps + 1))
            log_joint = torch.stack([model.log_joint_potentials(design.batch, states, each)[:, 0] for each in times])
        return cls(design, chains, log_initial[..., base], log_potentials, jumps, log_joint)

    def for_kernel(self, model: Model, most_halvings: int = 5) -> "Terms":
        """The same on a grid whose steps the kernel can follow, unless torch would sooner square whole matrices."""
        design = self.design
        batch = self.design.batch
        halvings = math.ceil(math.log2(max(float(self.ticks.max()) / SOLVER.most_ticks, 1)))
        if not 0 < halvings <= most_halvings or design.space.size <= SOLVER.dense_states:
            return self
        if halvings not in design.finer:
            step = float(batch.group_widths.max()) / 2**halvings
            reports = bool(batch.report_positions)
            finer = model.batch(batch.groups, step, reports=reports, at_jumps=True, dtype=batch.dtype)
            design.finer[halvings] = Design(model, finer)
        return Terms.of(model, design.finer[halvings])

    @cached_property
    def chains(self) -> list[JointChain]:
        """Of each epoch."""
        if (barred := self.design.barred) is None:
            return self.unbarred
        return [replace(self.unbarred[at], barred=own) for at, own in zip(self.design.rates_of, barred, strict=True)]

    @cached_property
    def ticks(self) -> Float[Tensor, "group step"]:
        """Of each chain's clock, on average."""
        clock_rates = torch.stack([chain.clock_rate for chain in self.chains], dim=1)
        return clock_rates[:, self.design.epochs] * self.design.batch.group_widths

    @cached_property
    def matrices(self) -> list[Float[Tensor, "group joint joint"]]:
        """Of each step; or none, where they are too large."""
        design = self.design
        if design.dense_size() > SOLVER.memory:
            return []
        if design.rated is not design.batch:
            distinct, place = design.widths
            matrices = self.chains[0].matrices(distinct[None])[0].index_select(0, place.flatten())
            return list(matrices.unflatten(0, place.shape).unbind())
        widths = design.batch.group_widths
        pairs = zip(self.chains, design.spans, strict=True)
        return [matrix for chain, span in pairs for matrix in chain.matrices(widths[:, span]).unbind(1)]

    def advance(self, values: Float[Tensor, "group joint"], step: int) -> Tensor:
        """`JointChain.advance` over one step."""
        if self.matrices:
            return (values[:, None] @ self.matrices[step])[:, 0]
        widths = self.design.batch.group_widths[:, step]
        return self.chains[self.design.epochs[step]].advance(values, widths)


def _alike(model: Model, batch: Batch) -> bool:
    """Whether all groups have the same rates, whatever the parameters."""
    if not model.contact_rates or model.rates.changes or batch.links is not None:
        return False
    graph = batch.graph
    count = len(batch.groups)
    if len({len(group.edge_weight) for group in batch.groups}) > 1:
        return False
    columns = (*(graph.edge_index % graph.largest), graph.edge_weight)
    return all(bool((own == own[:1]).all()) for own in (each.view(count, len(each) // count) for each in columns))


def _distinct(results: Shaped[Tensor, "site test"]) -> tuple[Shaped[Tensor, "kind test"], Int[Tensor, " site"]]:
    """Labels repeat, so their probabilities need be looked up only once."""
    if results.dtype != torch.int8 or results.shape[1] > 8:
        return results, torch.arange(len(results), device=results.device)
    keys = results.cpu().long() @ 256 ** torch.arange(results.shape[1])
    _, first, kinds = np.unique(keys.numpy(), return_index=True, return_inverse=True)
    return results[first], torch.as_tensor(kinds, device=results.device)
