"""Whether a checkpoint's parameters mean the same in another config's model."""

from collections import Counter
from dataclasses import replace

from app.common.errors import InputError
from app.common.text import listing
from app.model.arithmetic import names_in
from app.model.declaration import Declaration, Term, Use


def check_same_model(stored: Declaration, given: Declaration) -> None:
    """The order of states and terms is free. So are the fixed numbers of the start and the tests: data differ."""
    if difference := _difference(stored, given):
        raise InputError(
            f"The checkpoint is of another model: {difference}. Use the model in that run's config.yaml. To change "
            "its rates from some date on, use `what_if`; to try another model, copy the values into model.parameters."
        )


def _difference(stored: Declaration, given: Declaration) -> str | None:
    if set(stored.states) != set(given.states):
        return f"it has the states {listing(stored.states)}"
    if Counter(stored.states[at] for at in stored.shown) != Counter(given.states[at] for at in given.shown):
        return "it has other `stages`"
    known = Counter(_terms(stored, given.states))
    own = _terms(given, given.states)
    for at, term in enumerate(own):
        if own.count(term) > known[term]:
            return f"model.transitions.{at} is not one of its terms"
    for term in known - Counter(own):
        return f"it has a further term for {given.states[term.source]} -> {given.states[term.target]}"
    for name in given.parameters:
        if _roles(stored, name) != _roles(given, name):
            return f"`{name}` has another place in model.initial or model.emissions"
    return None


def _terms(model: Declaration, states: tuple[str, ...]) -> list[Term]:
    position = [states.index(state) for state in model.states]
    return [
        replace(
            term,
            source=position[term.source],
            target=position[term.target],
            contact=None if term.contact is None else position[term.contact],
            covariates=tuple(sorted(term.covariates)),
            contact_covariates=tuple(sorted(term.contact_covariates)),
        )
        for term in model.terms
    ]


def _roles(model: Declaration, name: str) -> set[Use]:
    """Outside the terms."""
    return {use for use in model.uses() if use.meaning and name in names_in(use.value)}
