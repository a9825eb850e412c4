"""A model as its user declared it, checked and free of torch."""

from collections.abc import Iterator
from dataclasses import dataclass

REST = "rest"

Value = float | str
"""A fixed number, or the name of a parameter."""

Distribution = tuple[Value, ...]
"""One entry per outcome. At most one is REST, and one is whenever another names a parameter."""


@dataclass(frozen=True)
class Term:
    """One additive part of the rate of a jump. States are positions in `Declaration.states`."""

    source: int
    target: int
    rate: Value
    contact: int | None = None  # times the summed weight of the neighbours in this state


@dataclass(frozen=True)
class Test:
    column: str
    results: tuple[str, ...]
    probabilities: tuple[Distribution, ...]  # per true state, over `results`


@dataclass(frozen=True)
class Declaration:
    states: tuple[str, ...]
    initial: Distribution | None  # None: condition on the first results
    terms: tuple[Term, ...]
    tests: tuple[Test, ...]
    parameters: dict[str, float]  # every name that is used, and no other

    @property
    def rate_names(self) -> list[str]:
        return [name for name in self.parameters if any(term.rate == name for term in self.terms)]

    def distributions(self) -> Iterator[Distribution]:
        if self.initial is not None:
            yield self.initial
        for test in self.tests:
            yield from test.probabilities
