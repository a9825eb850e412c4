"""A model as its user declared it, checked and free of torch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

REST = "rest"
POWER_LAW, EXPONENTIAL = "power_law", "exponential"
UNNAMED = ""  # the layer of the listed edges that no term asks for by name
ALL_PAIRS = "(all pairs)"  # the layer that a distance kernel acts on, unless its term names another

Value = float | str
"""A fixed number, or the name of a parameter."""

Distribution = tuple[Value, ...]
"""One entry per outcome. At most one is REST, and one is whenever another names a parameter."""

Effects = tuple[tuple[str, Value], ...]
"""Covariates with their coefficients. They multiply a rate by ``exp(sum of coefficient * covariate)``."""


class DistanceKernel(NamedTuple):
    """``distance ** -value`` for a power law; ``exp(-distance / value)`` for an exponential."""

    shape: str
    value: Value


class Channel(NamedTuple):
    """One way in which the neighbours in a state press on a node. Terms that agree in all of it share it."""

    state: int
    layer: str | None  # None: every listed edge
    kernel: DistanceKernel | None
    covariates: Effects


@dataclass(frozen=True)
class Term:
    """One additive part of the rate of a jump. States are positions in `Declaration.states`."""

    source: int
    target: int
    rate: Value
    contact: int | None = None  # times the summed weight of the neighbours in this state
    layer: str | None = None
    kernel: DistanceKernel | None = None
    covariates: Effects = ()  # of the node that jumps
    contact_covariates: Effects = ()  # of each neighbour
    start: float = -math.inf  # it acts from then
    end: float = math.inf  # until then

    @property
    def channel(self) -> Channel | None:
        if self.contact is None:
            return None
        layer = ALL_PAIRS if self.kernel and self.layer is None else self.layer
        return Channel(self.contact, layer, self.kernel, self.contact_covariates)


@dataclass(frozen=True)
class Test:
    column: str
    results: tuple[str, ...]
    probabilities: tuple[Distribution, ...]  # per true state, over the results that are not censored
    censored: tuple[tuple[int, ...], ...] = ()  # the last results each stand for any one of these others


@dataclass(frozen=True)
class Declaration:
    states: tuple[str, ...]
    initial: Distribution | None  # None: condition on the first results
    terms: tuple[Term, ...]
    tests: tuple[Test, ...]
    parameters: dict[str, float]  # every name that is used, and no other
    fixed: tuple[str, ...] = ()  # parameters that a fit leaves as they are
    unset: tuple[str, ...] = ()  # parameters whose value the user left open

    @property
    def rate_names(self) -> list[str]:
        return [name for name in self.parameters if any(term.rate == name for term in self.terms)]

    @property
    def signed_names(self) -> list[str]:
        """The parameters that may be negative: coefficients of covariates, and powers."""
        used = {value for term in self.terms for _, value in term.covariates + term.contact_covariates}
        used |= {term.kernel.value for term in self.terms if term.kernel and term.kernel.shape == POWER_LAW}
        return [name for name in self.parameters if name in used]

    @property
    def channels(self) -> list[Channel]:
        """In the order of their states."""
        found = dict.fromkeys(term.channel for term in self.terms if term.channel is not None)
        return sorted(found, key=lambda channel: channel.state)

    @property
    def covariates(self) -> list[str]:
        """What the model needs to know of each node, coordinates included."""
        names = [name for term in self.terms for name, _ in term.covariates + term.contact_covariates]
        return list(dict.fromkeys(names + ["x", "y"] * any(term.kernel for term in self.terms)))

    def distributions(self) -> Iterator[Distribution]:
        if self.initial is not None:
            yield self.initial
        for test in self.tests:
            yield from test.probabilities
