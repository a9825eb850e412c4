"""A latent interacting particle system: an initial law, rates and emissions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Literal, cast

import numpy as np
import torch
from jaxtyping import Float, Shaped
from scipy.linalg import block_diag
from torch import Tensor, nn

from app.common.errors import InputError
from app.model.batch import Batch, Steps, make_batch
from app.model.contact_rates import ContactRates
from app.model.emissions import Cells, Emission, Labelled, ResultTable, as_distributions
from app.model.parameters import Parameters
from app.model.potential import Potential
from app.model.rates import AnyPrecision, Rates, States, evaluating, lookup
from app.model.record import UNKNOWN
from app.model.study import Coding, Group

MOST_NAMED = 50  # weights; those of larger modules are not reported one by one


class Model(nn.Module):
    """Hidden Markov chains that interact on a graph, and what is observed of them (the paper's Section 3.2).

    Given the states, nodes start and are observed independently. `declare` builds a model from the words of a
    config; its parts can be passed here, beside modules of your own.

    Args:
        initial: The probability of each first state; ``"observed"``, to condition on each node's first results; or
            a module that maps a batch to log-probabilities ``[node, state]``.
        rates: The rates of the jumps.
        emissions: For each column of the observations, its law.
        states: The states' labels. Default: their positions.
        potentials: For each column of the study's ``counts``, its law.
    """

    def __init__(
        self,
        initial: Sequence[float] | Literal["observed"] | nn.Module | None,
        rates: Rates,
        emissions: Mapping[str, Emission],
        states: Sequence[str] | None = None,
        potentials: Mapping[str, Potential] | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(rates, Rates) and emissions and all(isinstance(e, Emission) for e in emissions.values())):
            raise InputError("Model: give an instance of Rates, and a dict from each column to an Emission.")
        self.states = tuple(map(str, range(rates.num_states) if states is None else states))
        if len(self.states) != len(set(rates.shown)):
            raise InputError(f"rates has {rates.num_states} states, and `states` lists {len(self.states)}.")
        self.columns = tuple(emissions)
        self.tests = dict(emissions)  # by column
        # Stored optimizers know weights by their position, so the order of these three is fixed.
        self.emissions = nn.ModuleList(emissions.values())
        self.rates = rates if rates.any_precision else AnyPrecision(rates)
        self.initial = _initial_law(initial, len(self.states))
        self.potentials = cast(Mapping[str, Potential], nn.ModuleDict(potentials))
        if not all(isinstance(each, Potential) for each in self.potentials.values()):
            raise InputError("Model: `potentials` is a dict from each column of the counts to a Potential.")
        self.conditions_on_first_results = self.initial is None
        # Noted now, because a copy that only reports its weights has none that require a gradient.
        self.held_weights = {path for path, weight in self.named_parameters() if not weight.requires_grad}

    def values(self) -> dict[str, float]:
        """The parameters by name. Modules of your own report their weights as they are, if there are 50 or fewer."""
        own = []
        declared = dict[str, float]()
        for names, weight, owner in self._weights():
            if isinstance(owner, Parameters):
                declared |= owner.values()
            else:
                own.append((names, weight))
        if sum(weight.numel() for _, weight in own) > MOST_NAMED:
            return declared
        pairs = (pair for names, weight in own for pair in zip(names, weight.flatten().tolist(), strict=True))
        return dict(pairs) | declared

    def reported(self) -> dict[str, float]:
        """`values`, without those inside learned curves and networks."""
        hidden = self.contact_rates.declaration.hidden if self.contact_rates else ()
        return {name: value for name, value in self.values().items() if name not in hidden}

    @property
    def has_network(self) -> bool:
        """Whether it has too many weights for Newton's method, and for intervals."""
        return bool(self.contact_rates and self.contact_rates.declaration.has_networks) or len(self.names) > MOST_NAMED

    def log_prior(self) -> Tensor:
        """What a fit adds to the log-likelihood, to keep curves and networks smooth."""
        return self.contact_rates.named.log_prior() if self.contact_rates else torch.zeros(())

    @property
    def names(self) -> list[str]:
        """One for each learned number, in the order of `free_weights`."""
        return [name for names, weight, _ in self._weights() if weight.requires_grad for name in names]

    def basis(self) -> Float[np.ndarray, "parameter weight"]:
        """The unconstrained values of `names` are ``basis @ free weights``: a fit may have mixed the weights."""
        blocks = (
            owner.basis.cpu().numpy() if isinstance(owner, Parameters) else np.eye(weight.numel())
            for _, weight, owner in self._weights()
            if weight.requires_grad and weight.numel()
        )
        return block_diag(*blocks)

    @property
    def rate_names(self) -> list[str]:
        return self.contact_rates.declaration.rate_names if self.contact_rates else []

    @property
    def device(self) -> torch.device:
        return self.rates.targets.device

    @property
    def contact_rates(self) -> ContactRates | None:
        """The rates, if they are declared. Such rates have compiled kernels."""
        return self.rates if isinstance(self.rates, ContactRates) else None

    @property
    def recorded(self) -> tuple[int, ...]:
        """The states into which every jump is seen."""
        return self.contact_rates.declaration.recorded if self.contact_rates else ()

    @property
    def has_stages(self) -> bool:
        """If so, the rates have more states than `states`: see `Declaration.shown`."""
        return self.rates.num_states > len(self.states)

    def without_stages(self, values: Float[np.ndarray, "*site hidden"]) -> Float[np.ndarray, "*site state"]:
        return values @ np.eye(len(self.states), dtype=values.dtype)[self.rates.shown] if self.has_stages else values

    @property
    def declared_parameters(self) -> list[Parameters]:
        return [module for module in self.modules() if isinstance(module, Parameters)]

    def batch(
        self,
        groups: Sequence[Group],
        step: float = math.inf,
        *,
        reports: bool = False,
        at_jumps: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> Batch:
        """The groups on grids that hold every change of the rates, with room for a chain of jumps between visits."""
        chain = 1 if step == math.inf else self.rates.longest_chain
        return make_batch(
            groups,
            step,
            chain,
            reports=reports,
            changes=self.rates.changes,
            at_jumps=at_jumps,
            device=self.device,
            dtype=dtype,
        )

    @property
    def coding(self) -> Coding:
        tests = tuple((column, each.coding) for column, each in self.tests.items())
        return (*tests, ("(recorded)", tuple(self.states[at] for at in self.recorded))) if self.recorded else tests

    def check_fits(self, groups: Sequence[Group]) -> None:
        """Results are stored as positions among labels, so a study serves only models with the same ones."""
        if groups[0].coding not in (None, self.coding):
            raise InputError(
                "The study was read for a model with other columns or labels, or other recorded states. Read it again."
            )
        if (read := groups[0].channels) is not None and self.contact_rates:
            cut = {name for each in read for name in each.inputs}
            for channel in self.contact_rates.declaration.channels:
                uncut = any(name in groups[0].changing and name not in cut for name in channel.inputs)
                if uncut or channel.layer not in [each.layer for each in read]:
                    raise InputError("The study was read for a model with other contacts. Read it again for this one.")
        if set(self.potentials) != groups[0].counts.keys():
            raise InputError("The study was read for a model with other potentials. Read it again, with its `counts`.")
        self.check_pools(groups)

    def check_pools(self, groups: Sequence[Group]) -> None:
        channels = self.contact_rates.channels if self.contact_rates else None
        if any(group.pools for group in groups) and (
            channels is None or any(c.response or c.network for c in channels)
        ):
            raise InputError(
                "data.layers: a response, a contact network and rates of your own see only the sets that are paired. "
                "Raise data.largest_paired."
            )

    def log_initial(self, batch: Batch) -> Float[Tensor, "node state"]:
        """The law of the hidden first states. A node whose jump is dated at its entry is in the first stage."""
        count = len(self.states)
        hidden = torch.arange(self.rates.num_states, device=batch.device)
        dated = (
            hidden.new_full((1, 1), UNKNOWN) if batch.record is None else hidden.new_tensor(batch.record.first[:, None])
        )
        ruled_out = (dated != UNKNOWN) & (dated != hidden[:count])
        if self.initial is not None:
            law = self.initial(batch).to(batch.dtype)
        else:  # flat, and scaled so that the first results add nothing to the likelihood
            first = self.log_first_potentials(batch)[:, :count].masked_fill(ruled_out, -math.inf)
            law = -first.logsumexp(-1, keepdim=True).nan_to_num(neginf=0.0).expand_as(first)
        law = law.masked_fill(ruled_out, -math.inf)
        if not (self.has_stages and self.contact_rates):
            return law
        shares = law.new_tensor(self.contact_rates.declaration.starting_shares)
        return law[:, self.rates.shown] + torch.where(dated == UNKNOWN, shares, hidden < count).log()

    @property
    def first_cells(self) -> list[int]:
        """Where each test's result begins on the last axis of the results, and then where the first repeat does."""
        return list(accumulate((each.width for each in self.tests.values()), initial=0))

    def split(self, results: Shaped[Tensor, "*site test"]) -> Iterator[tuple[Emission, Cells]]:
        """Each emission with the cells of its result, and again for every repeat."""
        emissions = list(self.tests.values())
        emissions *= results.shape[-1] // self.first_cells[-1]
        return zip(emissions, results.split([each.width for each in emissions], -1), strict=True)

    def emission_tables(self) -> list[ResultTable]:
        """For each test with labels, the probability of each result in each state."""
        return [emission.table() for emission in self.emissions if isinstance(emission, Labelled)]

    def log_potentials(self, results: Shaped[Tensor, "*site test"], dtype: torch.dtype) -> Float[Tensor, "*site state"]:
        """``log G``: the log-probability of the results in each state, 0 where there are none."""
        total = torch.zeros((), dtype=dtype, device=results.device)
        for emission, cells in self.split(results):
            total = total + emission.log_cells(cells, dtype)
        if total.shape != (wanted := (*results.shape[:-1], len(self.states))):
            raise InputError(f"emissions: log_prob gave the shape {tuple(total.shape)}, not {wanted}: one per state.")
        return total[..., self.rates.shown] if self.has_stages else total

    def log_joint_potentials(self, batch: Batch, states: States, times: Steps) -> Float[Tensor, "group time particle"]:
        """Of the `potentials` together, at these grid times. It is 0 where there is no count."""
        total = states.new_zeros(batch.graph.num_groups, *states.shape[1:], dtype=torch.float64)
        for name, potential in self.potentials.items():
            values = batch.counts[name][:, times, None]
            if not (given := ~values.isnan()).any():
                continue
            with evaluating(potential):
                found = potential.log_prob(
                    torch.where(given, values, values[given][0]), self.one_hot(states, batch), batch
                )
            if found.shape != total.shape:
                raise InputError(f"{name}: log_prob gave the shape {tuple(found.shape)}, not {tuple(total.shape)}.")
            total = total + torch.where(given, found, 0.0)
        return total

    def one_hot(self, states: States, batch: Batch) -> Float[Tensor, "node time particle state"]:
        """In the declared states, whatever the stage."""
        return lookup(
            torch.eye(len(self.states), dtype=batch.dtype, device=batch.device)[self.rates.shown], states.long()
        )

    def log_first_potentials(self, batch: Batch) -> Float[Tensor, "node state"]:
        """`log_potentials` of the results at each node's start."""
        return self.log_potentials(batch.results[:, 0], batch.dtype)

    def log_potential_grid(self, batch: Batch) -> Float[Tensor, "node time state"]:
        """The log-probability of each node's results in each state, at every grid time. It is 0 where there are none.

        Args:
            batch: The groups on their time grids.
        """
        return self._on_grid(batch, 0.0, self.log_potentials(batch.results[*batch.result_index], batch.dtype))

    def potential_grid(self, batch: Batch) -> tuple[Float[Tensor, "node time state"], Float[Tensor, "group time"]]:
        """The potentials, and the log of what was divided out of them: densities can pass the range of a float."""
        values, scales = self.result_potentials(batch)
        return self._on_grid(batch, 1.0, values), scales

    def result_potentials(self, batch: Batch) -> tuple[Float[Tensor, "result state"], Float[Tensor, "group time"]]:
        """`potential_grid` at `batch.result_index` alone."""
        node, time = batch.result_index
        values = self.log_potentials(batch.results[node, time], batch.dtype)
        scales = torch.zeros(batch.times.shape, dtype=torch.float64, device=batch.device)
        if batch.results.is_floating_point():
            largest = values.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
            values = values - largest
            scales.index_put_((batch.graph.group[node], time), largest[:, 0].double(), accumulate=True)
        return values.exp(), scales

    def rough_marginals(self, batch: Batch) -> Float[Tensor, "node time state"] | None:
        """Where the guide's iterations start, if the model knows better than an even spread."""
        return None

    def _on_grid(self, batch: Batch, elsewhere: float, values: Float[Tensor, "result state"]) -> Tensor:
        grid = values.new_full((*batch.results.shape[:2], self.rates.num_states), elsewhere)
        return grid.index_put_(tuple(batch.result_index), values)

    def _weights(self) -> Iterator[tuple[Iterator[str], nn.Parameter, nn.Module]]:
        """Each weight, with the names of its numbers and the module that holds it."""
        for path, weight in self.named_parameters():
            owner = self.get_submodule(path.rpartition(".")[0])
            part, _, rest = path.partition(".")
            if isinstance(owner, Parameters):
                yield iter(owner.names), weight, owner
            elif path not in self.held_weights:
                position, _, inner = rest.partition(".")
                name = {"rates": rest.removeprefix("own.")}.get(part, path)
                name = f"{self.columns[int(position)]}.{inner}" if part == "emissions" else name
                yield _numbered(name, weight.shape), weight, owner


def _numbered(name: str, shape: torch.Size) -> Iterator[str]:
    return (f"{name}{list(index) or ''}" for index in np.ndindex(*shape))


def _initial_law(initial: Sequence[float] | str | nn.Module | None, num_states: int) -> nn.Module | None:
    if isinstance(initial, nn.Module | None):
        return initial
    if isinstance(initial, str | Mapping):
        if initial != "observed":
            raise InputError('initial: give a list of probabilities, "observed", or a module.')
        return None
    return KnownLaw(initial, num_states)


class KnownLaw(nn.Module):
    """The same first states' probabilities for every node."""

    law: Float[Tensor, " state"]

    def __init__(self, probabilities: Sequence[float], num_states: int) -> None:
        super().__init__()
        self.register_buffer("law", as_distributions([probabilities], num_states, "initial")[0])

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        return self.law.log().expand(batch.graph.num_nodes, -1)
