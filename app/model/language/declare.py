"""The `model` section of a config, checked and turned into a `Declaration`."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from app.common.errors import InputError
from app.common.text import fold, listing, suggestion
from app.config.schema import Config, ModelOptions
from app.model.arithmetic import REST, Expression, covariates_in, names_in, value_at
from app.model.declaration import (
    A_NUMBER,
    COUNTS,
    FAMILIES,
    WORDS,
    Declaration,
    Distribution,
    Effects,
    Law,
    Test,
    state_test,
)
from app.model.language.formulas import Vocabulary
from app.model.language.parameters import check_horizons, derived_of, with_parameters, with_priors
from app.model.language.terms import effects_of, term_of
from app.model.language.words import by_label, constant_of, label_of, state_of, value_of

MOST_LABELS = 127  # states and results are stored in one byte
RESERVED = ("series", "node", "time")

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


def declare(config: Config, *, open_starts: bool = False, stored: Collection[str] = ()) -> Declaration:
    """With `open_starts`, names without a value are `unset`, for `choose_starts` or a checkpoint to settle.

    `stored` are the names of a checkpoint's parameters, which are names even if they look like arithmetic.
    """
    model = config.model
    defaults = {}
    if config.data.kind == "sirs" and not model.states:
        given = {name: value for name, value in vars(model).items() if value or name == "parameters"}
        model = replace(SIRS, **given)
        defaults = SIRS.parameters
    states = _states(model.states)
    if not model.transitions:
        raise InputError("model.transitions is empty. List at least one term, as in {jump: S -> I, rate: infection}.")
    words = Vocabulary({*model.parameters, *defaults, *stored})
    terms = tuple(term_of(term, states, f"model.transitions.{at}", words) for at, term in enumerate(model.transitions))
    tests = _censored(_tests(model.emissions, states, words), model.censored)
    bare = Declaration(states, None, terms, tests, {}, centres=dict(model.centres))
    bare = replace(_with_initial(bare, model, words), weights=tuple(words.weights), scales=tuple(words.scales))
    bare = _with_stages(replace(bare, recorded=_recorded(model.recorded, bare)), model.stages)
    if config.data.kind == "sirs":
        _check_plain(bare)
    declaration = with_parameters(
        bare, model.parameters, defaults | words.weights | words.scales, model.fixed, open_starts
    )
    if "time" in declaration.parameters and any(covariates_in(term.rate) for term in terms):
        raise InputError("model: `time` is the clock in one place, and a parameter in another. Rename the parameter.")
    for key, row in declaration.keyed_rows().items():
        _check_total(row, declaration.parameters, key)
    for name in model.centres.keys() - {name for term in terms for name, _ in term.all_covariates}:
        raise InputError(f"model.centres.{name}: no transition has this covariate. Remove it.")
    derived = derived_of(model.derived, declaration.parameters)
    check_horizons(config.output.horizons, declaration)
    notes = words.notes(declaration.parameters)
    for test in tests:
        centres = {law.centre for law in test.laws if law}
        if len(centres) > 1 and any(
            name in declaration.unset and name not in stored for centre in centres for name in names_in(centre)
        ):
            notes.append(
                f"model.emissions.{test.column}: the fit starts as if its results rose in the order of the states. "
                "If they do not, give starting values in model.parameters, or it may swap the states."
            )
    return with_priors(replace(declaration, derived=derived, notes=tuple(notes)), model.priors)


def _check_plain(model: Declaration) -> None:
    """For data that are simulated on a random graph."""
    if model.covariates or model.diluted_layers or any(term.layer for term in model.terms):
        raise InputError(
            "model: data.kind=sirs has no covariates, coordinates, layers or dilution. Use data.kind=panel."
        )
    if model.recorded:
        raise InputError("model.recorded: data.kind=sirs has snapshots alone. Use data.kind=panel.")
    if any(test.width > 1 for test in model.tests):
        raise InputError(
            "model.emissions: data.kind=sirs has no numeric tests, and no covariates. Use data.kind=panel."
        )


def _states(given: list[Any]) -> tuple[str, ...]:
    if not 2 <= len(given) <= MOST_LABELS:
        raise InputError(
            f"model.states must list between 2 and {MOST_LABELS} states, as in [S, I]; it has {len(given)}."
        )
    states = tuple(label_of(state, "model.states") for state in given)
    for state in states:
        if states.count(state) > 1:
            raise InputError(f"model.states lists `{state}` twice. Give each state its own label.")
        if fold(state) in RESERVED:
            raise InputError(f"model.states: `{state}` is the name of a column of marginals.csv. Rename the state.")
        if "->" in state or "→" in state:
            raise InputError(f"model.states: `{state}` holds an arrow. Jumps belong under model.transitions.")
    return states


def _distribution(given: dict[str, Any], outcomes: tuple[str, ...], key: str, words: Vocabulary) -> Distribution:
    row = tuple(value_of(given.get(outcome, 0.0), f"{key}.{outcome}", "probability", words) for outcome in outcomes)
    if row.count(REST) > 1:
        raise InputError(f"{key} has `rest` {row.count(REST)} times. Keep one, and give the others a number or a name.")
    names = [name for value in row for name in names_in(value)]
    if names and REST not in row and not _sums_to_one(row, names):
        raise InputError(
            f"{key}: `{names[0]}` is a parameter's name, so another outcome must be `rest` to keep the sum at 1."
        )
    return row


def _sums_to_one(row: Distribution, names: list[str]) -> bool:
    """Whatever the parameters, as in {0: spec, 1: 1 - spec}. Three odd points are enough to tell."""
    points = ({name: 1 / math.sqrt(7 * at + trial) for at, name in enumerate(names)} for trial in (2, 3, 5))
    totals = (sum(value_at(value, point) for value in row) for point in points)
    return any(isinstance(value, Expression) for value in row) and all(abs(total - 1) < 1e-9 for total in totals)


def _without_odds(row: Any, key: str, words: Vocabulary) -> tuple[Any, Effects]:
    """A distribution without its `covariates`, and those."""
    if not isinstance(row, dict) or not isinstance(row.get("covariates"), dict):
        return row, ()
    rest = {name: value for name, value in row.items() if name != "covariates"}
    named = [each for each in rest.values() if isinstance(each, str) and each != REST and constant_of(each) is None]
    if REST not in rest.values() or not named:
        raise InputError(
            f"{key}.covariates act on the log odds of a parameter against `rest`, as in {{0: rest, 1: detection}}. "
            "Write the distribution so. Those of a numeric law belong inside its family."
        )
    return rest, effects_of(row["covariates"], f"{key}.covariates", words)


def _odds(effects: list[Effects]) -> tuple[Effects, ...]:
    return tuple(effects) if any(effects) else ()


def _with_initial(model: Declaration, options: ModelOptions, words: Vocabulary) -> Declaration:
    states = model.states
    given = options.initial
    if (column := options.initial_by) is None:
        if isinstance(given, str) and fold(given) == "observed":
            return model
        example = f"{{{states[0]}: rest, {states[1]}: 0.1}}, or the word `observed`"
        law, effects = _law(by_label(given, "model.initial", example), states, "model.initial", words)
        return replace(model, initial=law, initial_odds=_odds([effects]))
    if not column.strip() or "=" in column:
        raise InputError(f"model.initial_by must be the title of a column, with no level, not `{column}`.")
    example = f"{{yes: {{{states[1]}: 1}}, no: {{{states[0]}: 1}}}}: model.initial_by asks for a law for each value"
    laws = {}
    rows = by_label(given, "model.initial", example)
    for level, row in rows.items():
        if list(map(fold, rows)).count(fold(level)) > 1:
            raise InputError(f"model.initial lists `{level}` twice, as letter case does not count. Keep one.")
        row = by_label(row, "model.initial", example)
        laws[f"{column.strip()}={level}"] = _law(row, states, f"model.initial.{level}", words)
    by_level = tuple((level, law) for level, (law, _) in laws.items())
    return replace(model, initial=(), initial_by=by_level, initial_odds=_odds([each for _, each in laws.values()]))


def _law(row: dict[str, Any], states: tuple[str, ...], key: str, words: Vocabulary) -> tuple[Distribution, Effects]:
    row, effects = _without_odds(row, key, words)
    if key == "model.initial" and any(isinstance(value, dict) for value in row.values()):
        raise InputError("model.initial holds several laws. Set model.initial_by to the covariate that picks one.")
    for state in row:
        state_of(state, states, key)
    return _distribution(row, states, key, words), effects


def _tests(emissions: dict[Any, Any], states: tuple[str, ...], words: Vocabulary) -> tuple[Test, ...]:
    if not emissions:
        return (state_test(states),)
    tests: list[Test] = []
    for column, given in by_label(emissions, "model.emissions", "{column: {state: {result: 1}}}").items():
        key = f"model.emissions.{column}"
        if fold(column) in (*RESERVED, *(fold(test.column) for test in tests)):
            raise InputError(f"{key}: the column `{column}` already has another meaning. Rename the test.")
        table = by_label(given, key, f"{{{states[0]}: {{0: 1}}, {states[1]}: {{0: rest, 1: 0.9}}}}")
        for state in table:
            state_of(state, states, key)
        # A numeric test has a family, with its mapping, where a result would have its probability.
        parts = {state: _without_odds(row, f"{key}.{state}", words) for state, row in table.items()}
        table = {state: row for state, (row, _) in parts.items()}
        if any(isinstance(value, dict) for row in table.values() if isinstance(row, dict) for value in row.values()):
            numeric, table = _numeric_test(column, table, states, words)
            tests.append(numeric)
            if not table:
                continue
            column += WORDS
        if missing := [state for state in states if state not in table]:
            raise InputError(
                f"{key} has no row for the state {listing(missing)}. Say what the test shows in each state."
            )
        rows = {state: by_label(table[state], f"{key}.{state}", "{0: rest, 1: 0.9}") for state in states}
        results = tuple(dict.fromkeys(result for row in rows.values() for result in row))
        if set(results) == set(states):
            results = states
        if len(results) > MOST_LABELS:
            raise InputError(f"{key} lists {len(results)} results; the most is {MOST_LABELS}. Merge some into classes.")
        laws = tuple(_distribution(rows[state], results, f"{key}.{state}", words) for state in states)
        tests.append(Test(column, results, laws, odds=_odds([parts[state][1] for state in states])))
    return tuple(tests)


def _censored(tests: tuple[Test, ...], given: dict[Any, Any]) -> tuple[Test, ...]:
    by_column = {test.column: test for test in tests}
    for column, sets in by_label(given, "model.censored", "", optional=True).items():
        key = f"model.censored.{column}"
        if column not in by_column:
            near = suggestion(column, by_column)
            raise InputError(f"{key}: the model has no such test.{near} It has {listing(list(by_column))}.")
        test = by_column[column]
        if test.laws:
            raise InputError(f"{key}: a numeric test needs no list. Write its limits in the table, as in `<10`.")
        outcomes = test.results
        example = f"[{', '.join(outcomes[:2])}]"
        for result, listed in by_label(sets, key, f"{{unclear: {example}}}").items():
            if result in outcomes:
                raise InputError(f"{key}.{result}: `{result}` is an ordinary result already. Give it another label.")
            members = [label_of(each, f"{key}.{result}") for each in listed] if isinstance(listed, list) else []
            if not members or not set(members) <= set(outcomes):
                raise InputError(f"{key}.{result} must list some of the results {listing(outcomes)}, as in {example}.")
            covered = tuple(sorted(set(map(outcomes.index, members))))
            by_column[column] = test = replace(
                test, results=(*test.results, result), censored=(*test.censored, covered)
            )
        if len(test.results) > MOST_LABELS:
            raise InputError(f"{key}: the test would have over {MOST_LABELS} results. Merge some into classes.")
    return tuple(by_column.values())


def _check_total(row: Distribution, parameters: dict[str, float], key: str, tolerance: float = 1e-6) -> None:
    total = math.fsum(value_at(value, parameters) for value in row)
    if REST in row and total > 1 + 1e-12:
        names = [value for value in row if value in parameters]
        remedy = f"Lower them, or {listing(names)} in model.parameters." if names else "Lower them."
        raise InputError(f"{key}: the probabilities beside `rest` sum to {total:.12g}, which is above 1. {remedy}")
    if REST not in row and abs(total - 1) > tolerance:
        raise InputError(f"{key}: the probabilities sum to {total:.12g}, not 1. Correct them, or make one `rest`.")


def _recorded(given: list[Any], model: Declaration) -> tuple[int, ...]:
    states = sorted({state_of(state, model.states, "model.recorded") for state in given})
    for state in set(states) - {term.target for term in model.terms}:
        raise InputError(f"model.recorded: no jump in model.transitions leads to {model.states[state]}. Remove it.")
    return tuple(states)


def _with_stages(model: Declaration, given: dict[Any, Any], most_hidden: int = 24) -> Declaration:
    """States and stages may number `most_hidden`, for the sampler's work grows with the square of that."""
    stages = {}
    start_first = []
    for name, value in by_label(given, "model.stages", "{E: 3}", optional=True).items():
        state = state_of(name, model.states, "model.stages")
        if isinstance(value, dict):
            if value.keys() - {"number", "start"} or value.get("start") not in ("first", None):
                raise InputError(f"model.stages.{name} must be a number, or as in {{number: 4, start: first}}.")
            start_first += [state] * bool(value.get("start"))
            value = value.get("number")
        count = constant_of(value)
        if count is None or not count >= 1 or count % 1 != 0:
            raise InputError(f"model.stages.{name} must be a whole number from 1 up, not {value!r}.")
        if count > 1 and all(term.source != state for term in model.terms):
            raise InputError(f"model.stages.{name}: no jump leads out of {name}, so its stay never ends. Remove it.")
        stages[state] = int(count)
    later = sum(stages.values()) - len(stages)
    if later and len(model.states) + later > most_hidden:
        raise InputError(f"model.stages: the states and their stages may number {most_hidden} at most. Use fewer.")
    several = tuple((state, count) for state, count in sorted(stages.items()) if count > 1)
    return replace(model, stages=several, start_first=tuple(start_first))


def _numeric_test(
    column: str, table: dict[str, Any], states: tuple[str, ...], words: Vocabulary
) -> tuple[Test, dict[str, Any]]:
    """Also returns, if some state can give a word such as `Undetermined`, each state's law of words or a number."""
    key = f"model.emissions.{column}"
    laws = {}
    worded = {}
    for state, given in table.items():
        row = by_label(given, f"{key}.{state}", "{normal: {mean: low, sd: noise}}")
        worded[state] = {
            name: value for name, value in row.items() if not isinstance(value, dict) and name not in FAMILIES
        }
        if family := {name: value for name, value in row.items() if name not in worded[state]}:
            laws[state] = _numeric_law(family, f"{key}.{state}", words)
            worded[state][A_NUMBER] = REST if worded[state] else 1
    if len({law.family in COUNTS for law in laws.values()}) > 1:
        raise InputError(f"{key} mixes counts with continuous values, whose likelihoods do not compare. Use one kind.")
    has_words = any(row.keys() - {A_NUMBER} for row in worded.values())
    return Test(column, (), (), laws=tuple(map(laws.get, states))), worded if has_words else {}


def _numeric_law(given: dict[str, Any], key: str, words: Vocabulary) -> Law:
    if len(given) != 1 or not isinstance(next(iter(given.values())), dict):
        raise InputError(
            f"{key} must be one family, as in {{normal: {{mean: low, sd: noise}}}}, since the test is numeric. "
            "Leave out a state that gives no result."
        )
    ((family, parts),) = given.items()
    if family not in FAMILIES:
        raise InputError(
            f"{key}: unknown family `{family}`.{suggestion(family, FAMILIES)} Use {listing(list(FAMILIES))}."
        )
    key = f"{key}.{family}"
    wanted = FAMILIES[family]
    if parts.keys() - {"covariates"} != wanted.keys():
        raise InputError(
            f"{key} takes {' and '.join(wanted)}, and optionally covariates; it has {listing(list(parts)) or 'none'}."
        )
    centre, spread, *_ = *(value_of(parts[name], f"{key}.{name}", what, words) for name, what in wanted.items()), 1.0
    return Law(family, centre, spread, effects_of(parts.get("covariates"), f"{key}.covariates", words))
