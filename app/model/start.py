"""Where a fit starts, and the scale that it steps on, from the data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.model.arithmetic import Value, names_in, value_at
from app.model.base import Model
from app.model.batch import Batch, make_batch
from app.model.contact_rates import ContactRates
from app.model.declaration import COUNTS, EXPONENTIAL, LOGNORMAL, NORMAL, Declaration, Law, Test
from app.model.declared import DeclaredModel
from app.model.parameters import Parameters
from app.model.ranges import approach, out_of_range
from app.model.step_size import spaced
from app.model.study import Group, covariate_values, visit_gap
from app.model.weights import moved


@torch.no_grad()
def choose_starts(declaration: Declaration, groups: list[Group], jumps_per_gap: float = 0.3) -> Declaration:
    """Give the rates and ranges that the user left open values that suit the visits and the distances.

    They give `jumps_per_gap` out of each state between two visits: enough to see, and few enough to remember.
    """
    if not declaration.unset:
        return declaration
    batch = _sample(groups)
    terms = declaration.terms
    ranges = list[tuple[Value, float]]()
    links = batch.links
    for term in terms:
        if term.kernel and term.kernel.shape == EXPONENTIAL:
            assert links and links.distance is not None and term.channel
            lengths = links.distance[(links.layer(term.channel.layer) > 0) & (links.distance > 0)]
            ranges.append((term.kernel.value, float(lengths.mean()) / 2 if len(lengths) else 1.0))
    numeric = _with_numeric_starts(declaration, groups)
    declaration = _aimed(declaration if out_of_range(numeric, numeric.parameters) else numeric, ranges)
    exposures = _exposures(DeclaredModel(declaration).rates, batch).tolist()
    sources = [term.source for term in terms]
    pace = jumps_per_gap / visit_gap(groups)
    loads = [(exposure or 1.0) * sources.count(term.source) for term, exposure in zip(terms, exposures, strict=True)]
    # Where a response holds the rate's own parameters, it starts so at a pressure of 1.
    aimed = [term.rate if names_in(term.rate) else term.response or term.rate for term in terms]
    loads = [load if value is term.rate else 2.0 for value, term, load in zip(aimed, terms, loads, strict=True)]
    return _aimed(declaration, [(value, pace / load) for value, load in zip(aimed, loads, strict=True)])


def _aimed(declaration: Declaration, targets: list[tuple[Value, float]]) -> Declaration:
    """An open name takes its least target. Those inside arithmetic move until the whole is near its own."""
    inside = {name for value in declaration.expressions for name in names_in(value)}
    wanted = {name for value, _ in targets for name in names_in(value)} - set(declaration.probability_names)
    names = [name for name in declaration.unset if name in wanted]
    alone = {name: min(aim for value, aim in targets if value == name) for name in names if name not in inside}
    declaration = replace(declaration, parameters=declaration.parameters | alone)
    return approach(declaration, [name for name in names if name in inside], targets)


def far_centres(declaration: Declaration, groups: list[Group], far: float = 50) -> dict[str, float]:
    """The means of covariates so far from 0, like a calendar year, that a rate at 0 may be too small for a float.

    A covariate is left alone where centring it would change the model or a given start, and not only the rate's scale.

    `far` is in standard deviations.
    """
    centres = {}
    terms = declaration.terms
    free = declaration.parameters.keys() - set(declaration.fixed)
    effects = [set(term.all_covariates) for term in terms]
    for covariate in {name for each in effects for name, _ in each} - declaration.centres.keys():
        values = covariate_values(groups, covariate)
        absorbed = all(
            term.rate in free
            and declaration.parameters.get(str(effect[1])) == 0
            and all(
                effect in others
                for other, others in zip(terms, effects, strict=True)
                if term.rate in names_in(other.rate)
            )
            for term, own in zip(terms, effects, strict=True)
            for effect in own
            if effect[0] == covariate
        )
        if absorbed and abs(values.mean()) > far * values.std() > 0:
            centres[covariate] = float(f"{values.mean():.10g}")
    return centres


def precondition(model: Model, groups: list[Group]) -> None:
    """Make a unit step in any entry of `raw` change the rates about alike, whatever the covariates' units.

    A coefficient steps by the inverse of its covariate's spread. A step in a coefficient or in a kernel's parameter
    also moves the term's rate, so that the mean rate over the nodes stays. No parameter's value changes here.
    """
    rates = model.contact_rates
    if not (rates and rates.named.names and rates.named.rebased):
        return
    named = rates.named
    terms = rates.declaration.terms
    basis = torch.eye(len(named.names), dtype=torch.float64)
    named.rebase(basis)
    scales = basis.diag()
    for covariate, value in (effect for term in terms for effect in term.all_covariates):
        spread = covariate_values(groups, covariate).std()
        scales[_signed_in(value, named)] = 1 / spread if spread > 1e-12 else 1.0
    batch = _sample(groups)
    for term in terms:
        for at in _signed_in(term.rate, named) + _signed_in(term.response or 0.0, named):
            scales[at] = 1.0 if named.is_weight[at] else 1 / max(1.0, _sensitivity(rates, batch, at))
    exposures = _exposures(rates, batch)
    scaling = _scaling(rates)
    free = torch.tensor([row not in scaling for row in range(len(basis))])  # so that the basis can be inverted
    for row, (scaled, power) in scaling.items():
        exposure = exposures[scaled].sum()
        if exposure > 0 and exposure.requires_grad:
            slope = torch.autograd.grad(exposure.log(), named.raw, retain_graph=True)[0]
            basis[row] -= slope * free / power
    _rescale_numeric(rates.declaration, named, groups, basis, scales)
    _rescale_odds(rates.declaration, named, groups, scales)
    named.rebase(basis * scales)


@torch.no_grad()
def _sensitivity(rates: ContactRates, batch: Batch, weight: int, nudge: float = 1e-6) -> float:
    """The most that a log rate changes with this weight, as in ``exp(weight * time)``."""
    steps = torch.tensor(spaced(list(range(batch.num_steps)), 16), device=batch.device)
    even = batch.elapsed.new_full((batch.graph.num_nodes, len(steps), 1, rates.num_states), 1 / rates.num_states)
    before = rates(even, batch, steps)
    with moved(rates.named, nudge * np.eye(len(rates.named.names))[weight]):
        return float((rates(even, batch, steps) / before).log().nan_to_num(0.0, 0.0, 0.0).abs().max()) / nudge


def _rescale_odds(declaration: Declaration, named: Parameters, groups: list[Group], scales: Tensor) -> None:
    """An effect on log odds steps by the inverse of its covariate's spread."""
    spreads = [
        (value, covariate_values(groups, name).std()) for each in declaration.initial_odds for name, value in each
    ]
    for test, found in _results(declaration, groups):
        spreads += [
            (value, found[:, 2 + test.covariates.index(name)].std()) for each in test.odds for name, value in each
        ]
    for value, spread in spreads:
        scales[_signed_in(value, named)] = 1 / (spread or 1.0)


def _scaling(rates: ContactRates) -> dict[int, tuple[list[int], int]]:
    """The parameters that scale whole terms: which terms, and by what power. Each term gets one at most."""
    terms = rates.declaration.terms
    values = rates.named.values()
    found = dict[int, tuple[list[int], int]]()
    for row, name in sorted(enumerate(rates.named.names), key=lambda pair: not rates.named.is_rate[pair[0]]):
        taken = {at for scaled, _ in found.values() for at in scaled}
        own = [at for at, term in enumerate(terms) if name in names_in(term.rate) and at not in taken]
        doubled = values | {name: 2 * values[name]}
        pairs = [(value_at(terms[at].rate, doubled), value_at(terms[at].rate, values)) for at in own]
        for power in (1, -1) if own and name not in rates.declaration.probability_names else ():
            if all(math.isclose(after, 2**power * before) for after, before in pairs):
                found[row] = own, power
    return found


def _sample(groups: list[Group]) -> Batch:
    # Groups of one node are cheap, and many of them are needed for a covariate's mean.
    return make_batch(spaced(groups, 1024), math.inf, reports=False, dtype=torch.float64)


def _exposures(rates: ContactRates, batch: Batch) -> Float[Tensor, " term"]:
    """What each term's rate is multiplied by, on average over nodes and time, with even shares of the states."""
    links = batch.links
    count = batch.graph.num_nodes
    targets = batch.link_index[1]
    weights = rates.link_weights(batch)
    if links and links.steps is not None:
        group = batch.graph.group[targets]
        opens, closes = batch.elapsed[group, links.steps]
        weights = weights * (closes - opens).clamp(min=0) / batch.elapsed[group, -1].clamp(min=1e-300)
    pressure = weights.new_zeros(len(weights), count).index_add(1, targets, weights)
    if links and links.pools:
        sent = rates.infectivity(batch).mean(1)[rates.strata(batch).row]
        middle = batch.num_steps // 2
        pooled = (
            links.pooled(sent[:, at, None, None], channel.layer, slice(middle, middle + 1))[:, 0, 0]
            for at, channel in enumerate(rates.channels)
        )
        pressure = pressure + torch.stack(list(pooled))
    pressure = pressure / len(rates.declaration.states)
    dilutions = rates.dilutions(batch).mean(1)[rates.strata(batch).row].T
    felt = [rates.respond(at, each) for at, each in enumerate(pressure * dilutions)]
    each = [
        pressure.new_ones(count) if term.channel is None else felt[rates.channels.index(term.channel)]
        for term in rates.declaration.terms
    ]
    return (torch.stack(each, dim=1) * rates.multipliers(batch)).mean(0)


def _with_numeric_starts(declaration: Declaration, groups: list[Group]) -> Declaration:
    """Open centres take evenly spaced quantiles of the results, in the order of the states."""
    values = dict(declaration.parameters)
    for test, law, results, _ in _laws(declaration, groups):
        centres = list(dict.fromkeys(each.centre for each in test.laws if each))
        share = (centres.index(law.centre) + 0.5) / len(centres)
        centre = float(np.quantile(results, share))
        if law.family in COUNTS:
            _aim(law.centre, centre + share, declaration.unset, values)  # above 0, and apart, however many are 0
        else:
            _aim(law.centre, centre + 1e-3 * share * results.std(), declaration.unset, values)
            _aim(law.spread, float(results.std()) or 1.0, declaration.unset, values)
    return replace(declaration, parameters=values)


def _rescale_numeric(
    declaration: Declaration,
    named: Parameters,
    groups: list[Group],
    basis: Float[Tensor, "parameter parameter"],
    scales: Float[Tensor, " parameter"],
) -> None:
    """A unit step moves a centre by about the results' spread, and a step in an effect leaves the mean centre."""
    for test, law, results, covariates in _laws(declaration, groups):
        unit = float(results.std()) or 1.0 if law.family == NORMAL else 1.0
        scales[_signed_in(law.centre, named)] = unit
        # The logarithm of a mean count is learned, and a location as it is.
        shifts = law.centre in named.names and bool(_signed_in(law.centre, named)) != (law.family in COUNTS)
        for covariate, effect in law.covariates:
            values = covariates[:, test.covariates.index(covariate)]
            signed = _signed_in(effect, named)
            scales[signed] = unit / (float(values.std()) or 1.0)
            if shifts and isinstance(effect, str) and effect != law.centre:
                basis[named.names.index(str(law.centre)), signed] = -float(values.mean())


def _signed_in(value: Value, named: Parameters) -> list[int]:
    """The positions of its learned names that may be negative."""
    return [at for at, name in enumerate(named.names) if name in names_in(value) and named.is_signed[at]]


def _aim(value: Value, target: float, unset: tuple[str, ...], values: dict[str, float]) -> None:
    """Settle the value's last open name, as if the value were linear in it, unless a name settled already."""
    if isinstance(value, str) and value in unset:
        values[value] = target
    elif names := [name for name in names_in(value) if name in unset]:
        name = names[-1]
        now = value_at(value, values)
        slope = value_at(value, values | {name: values[name] + 1}) - now
        moved = values[name] + (target - now) / slope if slope else np.nan
        if np.isfinite(moved) and (moved > 0 or values[name] == 0):  # only a signed name stands in at 0
            values[name] = moved


def _laws(declaration: Declaration, groups: list[Group]) -> Iterator[tuple[Test, Law, np.ndarray, np.ndarray]]:
    """Each law, with its test's results on the law's own scale, and their covariates."""
    for test, found in _results(declaration, groups):
        for law in filter(None, test.laws):
            yield test, law, np.log(found[:, 0]) if law.family == LOGNORMAL else found[:, 0], found[:, 2:]


def _results(declaration: Declaration, groups: list[Group]) -> Iterator[tuple[Test, Float[np.ndarray, "result cell"]]]:
    """Of each test that has some, and more than a label in each."""
    width = declaration.cells[-1].stop
    for test, cells in zip(declaration.tests, declaration.cells, strict=True):
        if test.width > 1:
            found = np.concatenate([group.results.reshape(-1, width)[:, cells] for group in groups]).astype(float)
            if len(found := found[~np.isnan(found[:, 0])]):
                yield test, found
