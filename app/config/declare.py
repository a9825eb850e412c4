"""The `model` section of a config, checked and turned into a `Declaration`."""

import math
import re
from dataclasses import replace
from typing import Any

from app.config.schema import Config, ModelOptions
from app.errors import InputError
from app.model.declaration import REST, Declaration, Distribution, Term, Test, Value
from datamodules.text import fold, label, listing, suggestion

MOST_LABELS = 127  # states and results are stored in one byte
RESERVED = ("series", "node", "time")
TERM_KEYS = ("jump", "rate", "contact")
TOLERANCE = 1e-6

SIRS = ModelOptions(
    states=["S", "I", "R"],
    initial={"S": 0.9, "I": 0.1},
    transitions=[
        {"jump": "S -> I", "rate": "alpha0"},
        {"jump": "S -> I", "rate": "alpha1", "contact": "I"},
        {"jump": "I -> R", "rate": "beta"},
        {"jump": "R -> S", "rate": "gamma"},
    ],
    emissions={"state": {true: {shown: REST if shown == true else 0.001 for shown in "SIR"} for true in "SIR"}},
    parameters={"alpha0": 0.1, "alpha1": 1.0, "beta": 0.4, "gamma": 0.05},
)


def declare(config: Config) -> Declaration:
    model, defaults = config.model, {}
    if config.data.kind == "sirs" and not model.states:
        given = {name: value for name, value in vars(model).items() if value or name == "parameters"}
        model, defaults = replace(SIRS, **given), SIRS.parameters
    states = _states(model.states)
    if not model.transitions:
        raise InputError("model.transitions is empty. List at least one term, as in {jump: S -> I, rate: infection}.")
    terms = tuple(_term(term, states, f"model.transitions.{index}") for index, term in enumerate(model.transitions))
    rows: dict[str, Distribution] = {}  # by key, for messages
    initial = _initial(model.initial, states)
    if initial is not None:
        rows["model.initial"] = initial
    tests = _tests(model.emissions, states)
    for test in tests:
        keys = (f"model.emissions.{test.column}.{state}" for state in states)
        rows.update(zip(keys, test.probabilities, strict=True))
    parameters = _parameters(model.parameters, defaults, terms, rows)
    for key, row in rows.items():
        _check_total(row, parameters, key)
    return Declaration(states, initial, terms, tests, parameters)


def _states(given: list[Any]) -> tuple[str, ...]:
    if not 2 <= len(given) <= MOST_LABELS:
        raise InputError(
            f"model.states must list between 2 and {MOST_LABELS} states, as in [S, I]; it has {len(given)}."
        )
    states = tuple(_label(state, "model.states") for state in given)
    for state in states:
        if states.count(state) > 1:
            raise InputError(f"model.states lists `{state}` twice. Give each state its own label.")
        if fold(state) in RESERVED:
            raise InputError(f"model.states: `{state}` is the name of a column of marginals.csv. Rename the state.")
        if "->" in state or "→" in state:
            raise InputError(f"model.states: `{state}` holds an arrow. Jumps belong under model.transitions.")
    return states


def _label(value: Any, key: str) -> str:
    if value is None or isinstance(value, dict | list) or not label(value):
        raise InputError(f"{key}: a label must be one word or number, not {value!r}.")
    return label(value)


def _state(value: Any, states: tuple[str, ...], key: str) -> int:
    name = _label(value, key)
    if name in states:
        return states.index(name)
    if isinstance(value, int | float):  # `contact: 1.50` arrives as 1.5
        equal = [index for index, state in enumerate(states) if _number(state) == value]
        if len(equal) == 1:
            return equal[0]
    raise InputError(f"{key}: unknown state `{name}`.{suggestion(name, states)} model.states has {listing(states)}.")


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _value(value: Any, key: str, what: str) -> Value:
    number = _number(value)
    if number is None:
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{key} must be a number or a parameter's name, not {value!r}.")
        return value.strip()
    if not 0 <= number < math.inf or (what == "probability" and number > 1):
        limits = "between 0 and 1" if what == "probability" else "finite and not negative"
        raise InputError(f"{key} is {value}, but a {what} must be {limits}.")
    return number


def _term(term: Any, states: tuple[str, ...], key: str) -> Term:
    example = "as in {jump: S -> I, rate: infection, contact: I}"
    if not isinstance(term, dict):
        raise InputError(f"{key} must be a mapping, {example}.")
    for name in term:
        if name not in TERM_KEYS:
            near = suggestion(str(name), TERM_KEYS)
            raise InputError(f"{key}: unknown key `{name}`.{near} A term has {listing(TERM_KEYS)}, {example}.")
    for name in ("jump", "rate"):
        if term.get(name) is None:
            raise InputError(f"{key} has no `{name}`. Add it, {example}.")
    ends = re.split("->|→", str(term["jump"]))
    if len(ends) != 2 or not all(end.strip() for end in ends):
        raise InputError(f"{key}.jump is `{term['jump']}`. Write two states with an arrow between, as in S -> I.")
    source, target = (_state(end, states, f"{key}.jump") for end in ends)
    if source == target:
        raise InputError(f"{key}.jump leads from {states[source]} to itself. Remove the term: staying needs no rate.")
    rate = _value(term["rate"], f"{key}.rate", "rate")
    if rate == REST:
        raise InputError(f"{key}.rate: `rest` only completes probabilities. Give a number or another name.")
    contact = None if term.get("contact") is None else _state(term["contact"], states, f"{key}.contact")
    return Term(source, target, rate, contact)


def _by_label(given: Any, key: str, example: str) -> dict[str, Any]:
    if not isinstance(given, dict) or not given:
        raise InputError(f"{key} must be a mapping, as in {example}.")
    labelled = {}
    for name, value in given.items():
        if _label(name, key) in labelled:
            raise InputError(f"{key} lists `{label(name)}` twice. Keep one.")
        labelled[label(name)] = value
    return labelled


def _distribution(given: dict[str, Any], outcomes: tuple[str, ...], key: str) -> Distribution:
    row = tuple(_value(given.get(outcome, 0.0), f"{key}.{outcome}", "probability") for outcome in outcomes)
    if row.count(REST) > 1:
        raise InputError(f"{key} has `rest` {row.count(REST)} times. Keep one, and give the others a number or a name.")
    names = [value for value in row if isinstance(value, str)]
    if names and REST not in row:
        raise InputError(
            f"{key}: `{names[0]}` is a parameter's name, so another outcome must be `rest` to keep the sum at 1."
        )
    return row


def _initial(given: Any, states: tuple[str, ...]) -> Distribution | None:
    if isinstance(given, str) and fold(given) == "observed":
        return None
    row = _by_label(given, "model.initial", f"{{{states[0]}: rest, {states[1]}: 0.1}}, or the word `observed`")
    for state in row:
        _state(state, states, "model.initial")
    return _distribution(row, states, "model.initial")


def _tests(emissions: dict[Any, Any], states: tuple[str, ...]) -> tuple[Test, ...]:
    if not emissions:
        return (Test("state", states, tuple(tuple(float(true == shown) for shown in states) for true in states)),)
    tests: list[Test] = []
    for column, given in _by_label(emissions, "model.emissions", "{column: {state: {result: 1}}}").items():
        key = f"model.emissions.{column}"
        if fold(column) in (*RESERVED, *(fold(test.column) for test in tests)):
            raise InputError(f"{key}: the column `{column}` already has another meaning. Rename the test.")
        table = _by_label(given, key, f"{{{states[0]}: {{0: 1}}, {states[1]}: {{0: rest, 1: 0.9}}}}")
        for state in table:
            _state(state, states, key)
        if missing := [state for state in states if state not in table]:
            raise InputError(
                f"{key} has no row for the state {listing(missing)}. Say what the test shows in each state."
            )
        rows = {state: _by_label(table[state], f"{key}.{state}", "{0: rest, 1: 0.9}") for state in states}
        results = tuple(dict.fromkeys(result for row in rows.values() for result in row))
        if set(results) == set(states):
            results = states
        if len(results) > MOST_LABELS:
            raise InputError(f"{key} lists {len(results)} results; the most is {MOST_LABELS}. Merge some into classes.")
        tests.append(Test(column, results, tuple(_distribution(rows[s], results, f"{key}.{s}") for s in states)))
    return tuple(tests)


def _parameters(
    given: dict[str, Any], defaults: dict[str, Any], terms: tuple[Term, ...], rows: dict[str, Distribution]
) -> dict[str, float]:
    rates = {t.rate: f"model.transitions.{index}.rate" for index, t in enumerate(terms) if isinstance(t.rate, str)}
    shares = {name: key for key, row in rows.items() for name in row if isinstance(name, str) and name != REST}
    used = rates | shares
    values = {name: value for name, value in defaults.items() if name in used} | given
    for name, key in used.items():
        if name in rates and name in shares:
            raise InputError(f"`{name}` is a rate in {rates[name]} and a probability in {key}. Use two names.")
        if name not in values:
            near = suggestion(name, [other for other in values if other not in used])
            raise InputError(f"{key} uses `{name}`, which model.parameters lacks.{near} Add it there, with a value.")
    parameters = {}
    for name, value in values.items():
        key = f"model.parameters.{name}"
        if name not in used:
            raise InputError(f"{key} is not used by the model.{suggestion(name, used)} Use it or remove it.")
        if _number(value) is None:
            raise InputError(f"{key} must be a number, such as 0.25, not {value!r}.")
        parameters[name] = float(_value(value, key, "rate" if name in rates else "probability"))
    return parameters


def _check_total(row: Distribution, parameters: dict[str, float], key: str) -> None:
    total = math.fsum(parameters[value] if isinstance(value, str) else value for value in row if value != REST)
    if REST in row and total > 1 + 1e-12:
        names = [value for value in row if value in parameters]
        remedy = f"Lower them, or {listing(names)} in model.parameters." if names else "Lower them."
        raise InputError(f"{key}: the probabilities beside `rest` sum to {total:.12g}, which is above 1. {remedy}")
    if REST not in row and abs(total - 1) > TOLERANCE:
        raise InputError(f"{key}: the probabilities sum to {total:.12g}, not 1. Correct them, or make one `rest`.")
