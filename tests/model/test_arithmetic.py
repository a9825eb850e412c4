import contextlib
import math
import random

import numpy as np
import pandas as pd
import pytest
import torch

from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import of_parameters
from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.schema import Config, ModelOptions
from app.estimation.newton import MaximumLikelihood
from app.estimation.objective import Objective
from app.inference.exact.solver import exact_log_likelihood
from app.model.arithmetic import Expression, names_in, value_at
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from app.model.language.formulas import Vocabulary, read_value
from app.model.language.parameters import derived_of
from app.model.ranges import out_of_range
from app.model.start import choose_starts, precondition
from datamodules.study.panel import read_panel

VALUES = {"a": 0.3, "b": 1.7, "c_1": -2.5, "in-pen": 0.6, "home rate": 4.0}


def declared(up="up", down=0.5, stored=(), **more):
    terms = [{"jump": "A -> B", "rate": up} | more.pop("term", {}), {"jump": "B -> A", "rate": down}]
    model = {"states": ["A", "B"], "initial": {"A": 1}, "transitions": terms} | more
    return declare(Config(model=ModelOptions(**model)), open_starts=True, stored=stored)


def swab(**row):
    return {"swab": {"A": row, "B": {"pos": 1}}}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/10", 0.1),
        ("70 %", 0.7),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("-a*-b + 2", 2.51),
        ("2*(1-a)", 1.4),
        ("b-a", 1.4),
        ("b-1", 0.7),
        ("in-pen/2", 0.3),
        ("in-pen - a", 0.3),
        ("1 / home rate", 0.25),
        ("1e-1\u00d7b \u2212 a", -0.13),
    ],
)
def test_values(text, expected):
    assert value_at(read_value(text, "key", Vocabulary(VALUES)), VALUES) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["within-pen", "dose-1", "beta.1", "S->I", "q[1,2]", "β₁", "my rate"])
def test_unlisted_words_are_names(name):
    model = declared(name)
    assert model.unset == (name,) and not model.notes


def test_listed_and_stored_strings_are_names():
    assert declared("1/10", parameters={"1/10": 2}).terms[0].rate == "1/10"
    assert declared("2*up", stored=["2*up"]).unset == ("2*up",)
    assert declared(parameters={"up": "1/8"}).parameters == {"up": 0.125}


def test_a_hyphen_that_could_be_read_either_way_gets_a_note():
    assert "`all-down` is read as one name" in declared("all-down", "down").notes[0]
    assert "read as a subtraction" in declared("all-down", "down", parameters={"all": 2, "down": 1}).notes[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"up": "2up"}, r"transitions.0.rate: `2up` .* `up` cannot follow `2`"),
        ({"up": "0,5"}, "it holds `,`"),
        ({"up": "gamma(b)"}, "`gamma`"),
        ({"up": "a***2"}, r"`\*` cannot follow `"),
        ({"up": "(a"}, "never closed"),
        ({"up": "a /"}, "nothing follows `/`"),
        ({"up": "1 - rest"}, "only stand alone"),
        ({"up": "1/0"}, "is 1/0, but a rate must be finite"),
        ({"up": "-up"}, "`-up` is -.* but a rate must be"),
        ({"up": "a - b", "parameters": {"a": 1, "b": 2}}, "`a - b` is -1 at a = 1, b = 2"),
        ({"up": "2*up", "parameters": {"up": -1}}, "model.parameters.up is -1"),
        ({"emissions": swab(neg="rest", pos="120%")}, "between 0 and 1"),
        ({"emissions": swab(neg="spec", pos="1 - spec/2")}, "must be `rest`"),
        ({"emissions": swab(neg="rest", pos="up/2")}, "`up` is a rate .* inside the probability"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        declared(**keys)


def test_random_arithmetic_agrees_with_pythons():
    rng = random.Random(0)

    def write(depth):
        if not depth:
            return rng.choice(["a", "b", "c_1", "2", "0.5", "3e-1"])
        left, right = write(rng.randrange(depth)), write(depth - 1)
        space, sign = rng.choice(["", " "]), rng.choice("+-*/")
        return rng.choice(["{}", "({})", "-({})", "-{}"]).format(f"{left}{space}{sign}{space}{right}")

    for text in (write(rng.randrange(1, 6)) for _ in range(1000)):
        found = value_at(read_value(text, "key", Vocabulary(VALUES)), VALUES)
        try:
            assert found == pytest.approx(eval(text, {}, VALUES)), text
        except ZeroDivisionError:
            assert math.isnan(found)


def test_any_text_is_a_value_or_gets_a_message():
    rng = random.Random(0)
    signs = "ab1 0.e+-*/()%,_'\u2212²"
    for letters in (signs, signs + "".join(map(chr, [*range(256), *range(256, 2**17, 97)]))):
        for text in ("".join(rng.choices(letters, k=rng.randint(1, 8))) for _ in range(1000)):
            with contextlib.suppress(InputError):
                value = read_value(text, "key", Vocabulary(VALUES))
                assert all(name[0].isalpha() or name[0] == "_" for name in names_in(value)), text
                assert isinstance(value_at(value, dict.fromkeys(names_in(value), 0.5)), float), text


def test_deep_brackets_need_no_recursion():
    assert isinstance(read_value("(" * 240 + "-a" + ")" * 240, "key", Vocabulary()), Expression)


def study_of(model, column="state", labels="AB", **covariates):
    """Of 40 nodes, 10 show the second label at time 2."""
    table = {"node": range(40), "time": 2, column: [labels[0]] * 30 + [labels[1]] * 10} | covariates
    return read_panel(DataOptions(start=0), model, None, frames={"observations": pd.DataFrame(table)}).train


def fitted(declaration, groups):
    model = DeclaredModel(choose_starts(declaration, groups))
    precondition(model, groups)
    search = MaximumLikelihood(Objective(model, groups, []), starts=1, effort=1.0)
    state = search.init()
    while not state.settled:
        state, _ = search.step(state.stored(), seed=0)
    return model.values()


def test_fits_reach_the_closed_form():
    rate = -math.log(0.75) / 2
    for up, expected in (("1 / stay", 1 / rate), ("2*up", rate / 2), ("1 - p", 1 - rate)):
        model = declared(up, 0)
        assert list(fitted(model, study_of(model)).values()) == [pytest.approx(expected, rel=1e-4)]
    for row in ({"neg": "rest", "pos": "1-spec"}, {"neg": "spec", "pos": "1-spec"}):
        model = declared(0, emissions=swab(**row))
        assert fitted(model, study_of(model, "swab", ["neg", "pos"])) == {"spec": pytest.approx(0.75, rel=1e-4)}
    model = declared("1 / stay", 0, term={"covariates": {"z": "-b"}})
    found = fitted(model, study_of(model, z=[5] * 24 + [6] * 6 + [5] * 4 + [6] * 6))
    assert found["b"] == pytest.approx(-math.log(math.log(6 / 12) / math.log(24 / 28)), rel=1e-3)


def test_open_starts_lie_inside_every_range():
    model = declared("p * g", "(1 - p) * g", term={"covariates": {"z": "u * v"}}, emissions=swab(neg="rest", pos="4*q"))
    start = choose_starts(model, study_of(model, "swab", ["neg", "pos"], z=range(40))).parameters
    assert 0.2 < start["p"] < 0.8 and 0 < start["q"] < 0.25 and (start["u"], start["v"]) == (0, 1)
    assert declared(initial={"A": "1 - b", "B": "b"}).parameters["b"] == pytest.approx(0.1)
    assert start["p"] * start["g"] == pytest.approx(0.15, rel=0.5)


def test_a_probability_past_one_gains_no_likelihood_and_is_named():
    model = declared(0, emissions=swab(neg="rest", pos="4*q"), parameters={"q": 0.1})
    groups, past = study_of(model, "swab", ["pos", "pos"]), DeclaredModel(model)
    with torch.no_grad():
        past.named.raw.zero_()
    assert exact_log_likelihood(past, groups).sum().item() == pytest.approx(0, abs=1e-9)
    assert "`4*q` is 2 at q = 0.5" in out_of_range(model, past.values())[0]


def test_derived_quantities_that_each_use_the_last_twice_do_not_double():
    given = {"d0": "r / 4"} | {f"d{at + 1}": f"2.5 * d{at} * (1 - d{at}) + 0 * d0" for at in range(60)}
    drawn = ParameterDraws({"r": 1.2, "unused": 1.0}, {"unused": np.arange(3.0)})
    found, expected = of_parameters(None, drawn, derived_of(given, drawn.estimates), (), 0), 0.3
    for each in found:
        assert each.estimate == pytest.approx(expected) and math.isnan(each.lower)  # it rests on no draw
        expected = 2.5 * expected * (1 - expected)
    assert len(found) == 61
