from copy import deepcopy
from functools import reduce

import pytest
import yaml

from app.common.errors import InputError
from app.config.load import load_config
from app.model.declaration import Term
from app.model.language.declare import declare

MODEL = """model={
  states: [S, C], initial: {S: rest, C: prevalence},
  transitions: [{jump: S -> C, rate: spread, contact: C}, {jump: C->S, rate: 0.5}],
  emissions: {rams: {S: {0: 1}, C: {0.0: rest, "1": sensitivity}}},
  parameters: {spread: 2, prevalence: 0.1, sensitivity: 0.8}}"""


def declared(*overrides):
    return declare(load_config(None, overrides))


@pytest.fixture(scope="module")
def config():
    return load_config(None, [MODEL])


def test_a_model_as_declared(config):
    model = declare(config)
    assert model.states == ("S", "C")
    assert model.initial == ("rest", "prevalence")
    assert model.terms == (Term(0, 1, "spread", 1), Term(1, 0, 0.5))
    (test,) = model.tests
    assert (test.column, test.results, test.probabilities) == ("rams", ("0", "1"), ((1, 0), ("rest", "sensitivity")))
    assert model.parameters == {"spread": 2, "prevalence": 0.1, "sensitivity": 0.8}


def test_without_emissions_the_state_is_seen():
    model = declared(
        "model={states: [1.0, 1.50], initial: observed, transitions: [{jump: 1 -> 1.50, rate: 1, contact: 1.50}]}"
    )
    (test,) = model.tests
    assert (test.column, test.results, test.probabilities) == ("state", ("1", "1.50"), ((1, 0), (0, 1)))
    assert (model.initial, model.terms) == (None, (Term(0, 1, 1.0, 1),))


def test_sirs_is_the_default_and_its_rates_change_one_by_one():
    changed = declared("data.kind=sirs", "model.parameters.beta=0.3")
    assert changed.parameters == {"alpha0": 0.1, "alpha1": 1.0, "beta": 0.3, "gamma": 0.05}
    assert declared("data.kind=sirs").parameters["beta"] == 0.4
    assert declared("data.kind=sirs", "model.transitions=[{jump: S -> I, rate: beta}]").parameters == {"beta": 0.4}
    with pytest.raises(InputError, match="Did you mean `beta`"):
        declared("data.kind=sirs", "model.parameters.betta=0.3")


def test_sirs_equals_the_reference_declaration(shared_data):
    assert declared("data.kind=sirs") == declare(load_config(str(shared_data / "sirs" / "model.yaml")))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("states=[]", "model.states must list"),
        ("states=[S, C, S]", "`S` twice"),
        ("states=[S, C, Time]", "column of marginals.csv"),
        ("states=[S, C, R]", "rams has no row for the state R"),
        ("initial=null", "model.initial must be a mapping"),
        ("initial={S: 0.5, X: 0.5}", "model.initial: unknown state `X`"),
        ("initial={S: rest, C: rest}", "`rest` 2 times"),
        ("initial.S=0.9", "`prevalence` is a parameter's name, so another outcome must be `rest`"),
        ("initial.C=spread", "`spread` is a rate in model.transitions.0.rate and a probability"),
        ("initial.C=1.5", "model.initial.C is 1.5"),
        ("transitions=[]", "model.transitions is empty"),
        ("transitions.0=S -> C", "model.transitions.0 must be a mapping"),
        ("transitions.0.jump=S -> c", "unknown state `c`. Did you mean `C`"),
        ("transitions.0.jump=S to C", "with an arrow"),
        ("transitions.0.jump=S -> S", "to itself"),
        ("transitions.0.contact=I", "contact: unknown state `I`"),
        ("transitions.0.contacts=C", "unknown key `contacts`. Did you mean `contact`"),
        ("transitions.1.rate=null", "has no `rate`"),
        ("transitions.1.rate=-1", "not negative"),
        ("transitions.1.rate='nan'", "must be finite"),
        ("transitions.1.rate=rest", "only completes"),
        ("transitions.1.rate=clearance", "`clearance`, which model.parameters lacks"),
        ("emissions.rams.S.0=0.9", "rams.S: the probabilities sum to 0.9"),
        ("emissions.rams.C.2=0.3", "rams.C: .* sum to 1.1"),
        ("emissions.rams.S={'1': 0.5, '1.0': 0.5}", "`1` twice"),
        ("emissions.rams.X={0: 1}", "unknown state `X`"),
        ("emissions.time={S: {0: 1}, C: {1: 1}}", "already has another meaning"),
        ("parameters.extra=1", "extra is not used"),
        ("parameters.spread=-2", "not negative"),
        ("parameters.spread=fast", "must be a number"),
        ("parameters.sensitivity=80", "between 0 and 1"),
    ],
)
def test_bad_models(config, override, message):
    """The config is edited in memory, for loading one takes far longer than the check."""
    path, _, text = override.partition("=")
    *keys, last = path.split(".")
    changed = deepcopy(config)
    part = reduce(lambda part, key: part[int(key) if isinstance(part, list) else key], keys, vars(changed.model))
    part[int(last) if isinstance(part, list) else last] = yaml.safe_load(text)
    with pytest.raises(InputError, match=message):
        declare(changed)
