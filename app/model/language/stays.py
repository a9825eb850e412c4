"""`model.recorded` and `model.stages`."""

from typing import Any

from app.common.errors import InputError
from app.model.declaration import Declaration
from app.model.language.words import by_label, constant_of, state_of

MOST_HIDDEN = 24  # states and stages: the sampler's work grows with the square of their number


def recorded_of(given: list[Any], model: Declaration) -> tuple[int, ...]:
    states = sorted({state_of(state, model.states, "model.recorded") for state in given})
    for state in set(states) - {term.target for term in model.terms}:
        raise InputError(f"model.recorded: no jump in model.transitions leads to {model.states[state]}. Remove it.")
    return tuple(states)


def stages_of(given: dict[Any, Any], model: Declaration) -> tuple[tuple[int, int], ...]:
    stages = {}
    for name, value in (by_label(given, "model.stages", "{E: 3}") if given else {}).items():
        state, count = state_of(name, model.states, "model.stages"), constant_of(value)
        if count is None or not count >= 1 or count % 1 != 0:
            raise InputError(f"model.stages.{name} must be a whole number from 1 up, not {value!r}.")
        if count > 1 and all(term.source != state for term in model.terms):
            raise InputError(f"model.stages.{name}: no jump leads out of {name}, so its stay never ends. Remove it.")
        stages[state] = int(count)
    later = sum(stages.values()) - len(stages)
    if later and len(model.states) + later > MOST_HIDDEN:
        raise InputError(f"model.stages: the states and their stages may number {MOST_HIDDEN} at most. Use fewer.")
    return tuple((state, count) for state, count in sorted(stages.items()) if count > 1)
