"""A model as its user declared it, checked and free of torch."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

from app.model.arithmetic import REST as REST
from app.model.arithmetic import Expression, Value, bounded_in, covariates_in, names_in

POWER_LAW = "power_law"
EXPONENTIAL = "exponential"
UNNAMED = ""  # the layer of the listed edges that no term asks for by name
ALL_PAIRS = "(all pairs)"  # the layer that a distance kernel acts on, unless its term names another
EVERYONE, ALL_OTHERS = "everyone", "(everyone)"  # a term's word for the whole series, and the layer made for it

Distribution = tuple[Value, ...]
"""One entry per outcome. At most one is REST. They sum to 1, whatever the parameters."""

Effects = tuple[tuple[str, Value], ...]
"""Covariates with their coefficients. They multiply a rate by ``exp(sum of coefficient * covariate)``."""

Derived = tuple[tuple[str, Value], ...]
"""The user's own functions of the parameters, by name. Each may use those before it."""

POSITIVE = ("rate", "range", "spread", "mean count")  # the kinds of numbers that are learned in logarithms
KERNELS = {POWER_LAW: "power", EXPONENTIAL: "range"}
NORMAL = "normal"
LOGNORMAL = "lognormal"
POISSON = "poisson"
NEGATIVE_BINOMIAL = "negative_binomial"
COUNTS = (POISSON, NEGATIVE_BINOMIAL)
FAMILIES = {  # the key of each family's centre and spread, and what each is
    NORMAL: {"mean": "location", "sd": "spread"},
    LOGNORMAL: {"meanlog": "location", "sdlog": "spread"},
    POISSON: {"mean": "mean count"},
    NEGATIVE_BINOMIAL: {"mean": "mean count", "size": "spread"},
}


class Use(NamedTuple):
    """One place for a number in a model: `what` it is there, and its key in a config."""

    value: Value
    what: str
    key: str
    meaning: str = ""  # in words, outside the terms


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
    network: Value = 0.0  # of both ends of a link: it adds to the logarithm of the link's weight
    response: Value | None = None  # what the node feels, in place of the pressure
    dilution: Value = 0.0  # of the pressure, before the response

    @property
    def inputs(self) -> list[str]:
        """The covariates on which a link's weight depends."""
        return [name for name, _ in self.covariates] + covariates_in(self.network)


def layers_in(name: str | None, known: Collection[str]) -> list[str]:
    """Which of a study's layers a term's `layer` stands for."""
    if name is None:
        return [each for each in known if each not in (ALL_PAIRS, ALL_OTHERS)]
    return [ALL_OTHERS if name == EVERYONE and name not in known else name]


def minus_log_degree(layer: str | None) -> str:
    """The name of the covariate that is minus the logarithm of a node's number of contacts in a layer."""
    return f"(scarcity in {layer or 'all layers'})"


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
    dilution: Value = 0.0  # the power of the node's number of contacts, by which the pressure is divided
    response: Value | None = None  # in place of the pressure
    network: Value = 0.0  # added to the log rate
    contact_network: Value = 0.0

    @property
    def jump(self) -> tuple[int, int]:
        return self.source, self.target

    @property
    def all_covariates(self) -> Effects:
        return self.covariates + self.contact_covariates

    @property
    def effects(self) -> Effects:
        """Those of `covariates`, and the dilution of a linear term as one more."""
        if self.dilution == 0 or self.channel is None or self.response:
            return self.covariates
        return (*self.covariates, (minus_log_degree(self.channel.layer), self.dilution))

    @property
    def channel(self) -> Channel | None:
        if self.contact is None:
            return None
        layer = ALL_PAIRS if self.kernel and self.layer is None else self.layer
        dilution = self.dilution if self.response else 0.0
        return Channel(
            self.contact, layer, self.kernel, self.contact_covariates, self.contact_network, self.response, dilution
        )

    @property
    def inputs(self) -> list[str]:
        """Every covariate that it depends on."""
        formulas = (self.rate, self.network, self.contact_network)
        return [name for name, _ in self.all_covariates] + [name for each in formulas for name in covariates_in(each)]


WORDS, A_NUMBER = " (word or number)", "a number"  # see `Test.title`


class Law(NamedTuple):
    """Of a numeric result in one state. Covariates add to a location, and to the logarithm of a mean count."""

    family: str
    centre: Value
    spread: Value = 1.0
    covariates: Effects = ()


@dataclass(frozen=True)
class Test:
    """With no `results`, a column of numbers."""

    column: str
    results: tuple[str, ...]
    probabilities: tuple[Distribution, ...]  # per true state, over the results that are not censored
    censored: tuple[tuple[int, ...], ...] = ()  # the last results each stand for any one of these others
    laws: tuple[Law | None, ...] = ()  # of a declared numeric test, per true state; None gives no result
    odds: tuple[Effects, ...] = ()  # of a labelled test, per true state: effects on the log odds against `rest`

    @property
    def title(self) -> str:
        """Of its column. One with words beside numbers has two tests: which word or else `A_NUMBER`, and the value."""
        return self.column.removesuffix(WORDS)

    @property
    def covariates(self) -> list[str]:
        effects = self.odds or [law.covariates for law in self.laws if law]
        return list(dict.fromkeys(name for each in effects for name, _ in each))

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The results that are not censored."""
        return self.results[: len(self.results) - len(self.censored)]

    @property
    def is_count(self) -> bool:
        return any(law and law.family in COUNTS for law in self.laws)

    @property
    def width(self) -> int:
        """The cells of one result: its value and, with `laws` or `odds`, the side of a limit and its covariates."""
        return 2 + len(self.covariates) if self.laws or self.odds else 1

    @property
    def coding(self) -> tuple[str, ...]:
        """What the cells mean. Tests that agree in this can share a study."""
        positive = any(law and law.family == LOGNORMAL for law in self.laws)
        support = "(counts)" if self.is_count else "(positive numbers)" if positive else "(numbers)"
        return (support, *self.covariates) if self.laws else (*self.results, *self.covariates)


def state_test(states: tuple[str, ...]) -> Test:
    """What a model without emissions has: the column `state`, free of error."""
    return Test("state", states, tuple(tuple(float(true == shown) for shown in states) for true in states))


@dataclass(frozen=True)
class Declaration:
    """Everything that the `model` section says. States are positions in `states`."""

    states: tuple[str, ...]
    initial: Distribution | None  # None: condition on the first results
    terms: tuple[Term, ...]
    tests: tuple[Test, ...]
    parameters: dict[str, float]  # every name that is used, and no other
    fixed: tuple[str, ...] = ()  # parameters that a fit leaves as they are
    unset: tuple[str, ...] = ()  # parameters whose value the user left open
    centres: dict[str, float] = field(default_factory=dict)  # subtracted from the covariates of effects
    initial_by: tuple[tuple[str, Distribution], ...] = ()  # each `covariate=level` and its law; `initial` is then ()
    initial_odds: tuple[Effects, ...] = ()  # like `Test.odds`, for each of `initial_rows`
    notes: tuple[str, ...] = field(default=(), compare=False)  # how doubtful words were read, for the user
    priors: dict[str, tuple[float, float]] = field(default_factory=dict)  # 95% intervals
    derived: Derived = ()
    recorded: tuple[int, ...] = ()  # the states into which every jump is seen
    stages: tuple[tuple[int, int], ...] = ()  # each state whose stay has several, and how many
    start_first: tuple[int, ...] = ()  # those of them in which every node that starts there is in the first stage
    potentials: tuple[str, ...] = ()  # the columns of results about whole series
    weights: tuple[str, ...] = ()  # the parameters of curves and networks, whose prior is standard normal
    scales: tuple[str, ...] = ()  # those that standardise their inputs, which the data set and no fit moves

    @property
    def hidden(self) -> set[str]:
        """The parameters that the user did not name, and is not shown."""
        return {*self.weights, *self.scales, *(f"transitions.{at}.level" for at in range(len(self.terms)))}

    @property
    def has_responses(self) -> bool:
        return any(term.response for term in self.terms)

    @property
    def has_networks(self) -> bool:
        return any(term.network or term.contact_network for term in self.terms)

    @property
    def shown(self) -> list[int]:
        """The declared state of each hidden one. A state is its own first stage, and all later stages come last."""
        return [*range(len(self.states)), *(state for state, count in self.stages for _ in range(count - 1))]

    def stages_of(self, state: int) -> list[int]:
        return [at for at, shown in enumerate(self.shown) if shown == state]

    def moves(self, term: Term) -> list[tuple[int, int]]:
        """Between hidden states. A term moves a node through each of k stages, k times as fast."""
        return list(pairwise([*self.stages_of(term.source), term.target]))

    @property
    def jumps(self) -> list[tuple[int, int]]:
        """The source and the target of each kind."""
        return list(dict.fromkeys(term.jump for term in self.terms))

    @property
    def contact_jumps(self) -> list[tuple[int, int]]:
        """Those that contacts can cause."""
        return [term.jump for term in self.terms if term.channel]

    def jump_name(self, source: int, target: int) -> str:
        return f"{self.states[source]} -> {self.states[target]}"

    @property
    def term_names(self) -> list[str]:
        """A term goes by its rate, unless that is a number or another term's too."""
        rates = [term.rate for term in self.terms]
        return [
            str(rate) if set(names_in(rate)) - self.hidden and rates.count(rate) == 1 else f"transitions.{at}"
            for at, rate in enumerate(rates)
        ]

    @property
    def expressions(self) -> list[Expression]:
        return [use.value for use in self.uses() if isinstance(use.value, Expression)]

    @property
    def starting_shares(self) -> list[float]:
        """Of the nodes that start in its declared state at no known time, the share in each hidden one.

        The stages last equally long, so a prevalent case is equally likely to be in any.
        """
        shown = self.shown
        return [
            float(at == state) if state in self.start_first else 1 / shown.count(state)
            for at, state in enumerate(shown)
        ]

    @property
    def diluted_layers(self) -> list[str | None]:
        return list(dict.fromkeys(term.channel.layer for term in self.terms if term.channel and term.dilution != 0))

    @property
    def rate_names(self) -> list[str]:
        return [name for name in self.parameters if any(term.rate == name for term in self.terms)]

    @property
    def signed_names(self) -> list[str]:
        """The parameters that may be negative: those that serve only in coefficients, powers and locations."""
        bounded = self._names_in(*POSITIVE, "response", "probability")
        return [name for name in self.parameters if name not in bounded]

    @property
    def probability_names(self) -> list[str]:
        return self._names_in("probability")

    @property
    def labelled_tests(self) -> list[Test]:
        return [test for test in self.tests if test.results]

    @property
    def cells(self) -> list[slice]:
        """Where each test's result lies along the last axis of the results. Repeats follow in the same order."""
        ends = accumulate((test.width for test in self.tests), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def channels(self) -> list[Channel]:
        """In the order of their states."""
        found = dict.fromkeys(term.channel for term in self.terms if term.channel is not None)
        return sorted(found, key=lambda channel: channel.state)

    @property
    def covariates(self) -> list[str]:
        """What the model needs to know of each node, coordinates included."""
        names = [name for term in self.terms for name in term.inputs]
        names += [name for name, _ in self.initial_by + sum(self.initial_odds, ())]
        return list(dict.fromkeys(names + ["x", "y"] * any(term.kernel for term in self.terms)))

    @property
    def all_covariates(self) -> list[str]:
        """With those of the tests, which belong to each result and so may change with time."""
        return list(dict.fromkeys(self.covariates + [name for test in self.tests for name in test.covariates]))

    def initial_rows(self) -> dict[str, Distribution]:
        by_level = {f"model.initial.{name.partition('=')[2]}": law for name, law in self.initial_by}
        return {"model.initial": self.initial} if self.initial else by_level

    def keyed_rows(self) -> dict[str, Distribution]:
        rows = self.initial_rows()
        for test in self.tests:
            keys = (f"model.emissions.{test.column}.{state}" for state in self.states)
            rows.update(zip(keys, test.probabilities, strict=False))  # a numeric test has none
        return rows

    def uses(self) -> Iterator[Use]:
        """Open parameters are numbered in this order, which stored weights rest on."""
        for at, term in enumerate(self.terms):
            key = f"model.transitions.{at}"
            yield Use(term.rate, "rate", f"{key}.rate")
            if term.kernel:
                yield Use(term.kernel.value, KERNELS[term.kernel.shape], f"{key}.kernel.{term.kernel.shape}")
            for part in ("covariates", "contact_covariates"):
                for name, value in getattr(term, part):
                    yield Use(value, "coefficient", f"{key}.{part}.{name}")
            yield Use(term.dilution, "coefficient", f"{key}.dilution")
            for part, what in (
                ("response", "response"),
                ("network", "coefficient"),
                ("contact_network", "coefficient"),
            ):
                if formula := getattr(term, part):
                    yield Use(formula, what, f"{key}.{part}")
        for test in self.tests:
            for state, law in zip(self.states, test.laws, strict=False):
                if law:
                    key = f"model.emissions.{test.column}.{state}.{law.family}"
                    for value, (name, what) in zip(
                        (law.centre, law.spread), FAMILIES[law.family].items(), strict=False
                    ):
                        yield Use(value, what, f"{key}.{name}", f"{name} of {test.column} in {state}")
                    for name, value in law.covariates:
                        yield Use(
                            value, "coefficient", f"{key}.covariates.{name}", f"effect of {name} on {test.column}"
                        )
        for key, row in self.initial_rows().items():
            for state, value in zip(self.states, row, strict=True):
                yield Use(value, "probability", key, f"probability of starting in {state}")
        for test in self.tests:
            for state, row in zip(self.states, test.probabilities, strict=False):
                for result, value in zip(test.results, row, strict=False):
                    meaning = f"probability that {test.column} shows {result} in {state}"
                    yield Use(value, "probability", f"model.emissions.{test.column}.{state}", meaning)
            for state, effects in zip(self.states, test.odds, strict=False):
                yield from _odds(effects, f"model.emissions.{test.column}.{state}", f"{test.column} in {state}")
        for key, effects in zip(self.initial_rows(), self.initial_odds, strict=False):
            yield from _odds(effects, key, "the first state")

    def _names_in(self, *kinds: str) -> list[str]:
        used = {name for use in self.uses() if use.what in kinds for name in bounded_in(use.value)}
        return [name for name in self.parameters if name in used]


def _odds(effects: Effects, key: str, what: str) -> Iterator[Use]:
    for name, value in effects:
        yield Use(value, "coefficient", f"{key}.covariates.{name}", f"log odds ratio of {what} for {name}")
