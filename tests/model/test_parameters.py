import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from app.model import declaration as declared
from app.model.declaration import REST, Declaration, Term
from app.model.declared import DeclaredModel
from app.model.weights import gradient

NAMES = ["a", "b", "c", "d"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
examples = settings(max_examples=200, deadline=None, derandomize=True, database=None)


def declare(rows, parameters):
    test = declared.Test("swab", tuple(map(str, range(len(rows[0])))), tuple(rows))
    return Declaration(tuple(map(str, range(len(rows)))), None, (Term(0, 1, "rate"),), (test,), parameters)


@st.composite
def declarations(draw):
    """Rows that share names, repeat them and mix them with fixed numbers; the fullest leaves `rest` a set share."""
    entry = st.sampled_from(NAMES) | st.sampled_from([0.0, 0.05, 0.3])
    rows = draw(st.lists(st.tuples(entry, entry, entry), min_size=2, max_size=4))
    weights = {name: draw(st.floats(1e-6, 1)) for name in NAMES if any(name in row for row in rows)}
    fullness = max(
        sum(weights.get(value, 0) for value in row) / (1 - sum(value for value in row if value not in weights))
        for row in rows
    )
    filled = draw(st.sampled_from([1e-6, 0.5, 0.9, 0.999, 1 - 1e-6, 1.0]) | st.floats(0.01, 0.99))
    values = {name: weight * filled / fullness for name, weight in weights.items()}
    rate = draw(st.just(0.0) | st.floats(1e-12, 1e12))
    return declare([(*row, REST) for row in rows], values | {"rate": rate})


@examples
@given(declarations(), st.lists(st.floats(-30, 30), min_size=5, max_size=5))
def test_values_come_back_and_rows_are_their_distributions_wherever_learning_goes(declaration, raw):
    model = DeclaredModel(declaration)
    assert model.values() == pytest.approx(declaration.parameters, rel=1e-8, abs=0)
    model.named.raw.data = torch.tensor(raw[: len(model.named.raw)], dtype=torch.float64)
    (table,), values = model.emission_tables(), model.values()
    assert (table >= 0).all() and table.sum(1).tolist() == pytest.approx([1] * len(table), abs=1e-9)
    for row, found in zip(declaration.tests[0].probabilities, table.tolist(), strict=True):
        assert found[:-1] == pytest.approx([values.get(value, value) for value in row[:-1]], rel=1e-12, abs=0)
    assert model.rates.short_table(None)[0, 0, 0, 0, 0].item() == values["rate"]
    assert np.isfinite(gradient(table.square().sum(), model)).all()
    assert_many_points_at_once_give_the_values_of_each(model.named)


def assert_many_points_at_once_give_the_values_of_each(named):
    count, draws = len(named.names), torch.Generator().manual_seed(0)
    named.rebase(torch.eye(count).double() + torch.rand(count, count, generator=draws).triu(1))
    points = torch.randn(3, count, generator=draws, dtype=torch.float64)
    for point, values in zip(points, named.at(points), strict=True):
        named.raw.data = point
        assert values.tolist() == pytest.approx(named().tolist(), rel=1e-12)


def test_only_parameters_that_start_on_a_boundary_are_pinned():
    declaration = declare([("a", REST), ("b", REST), ("c", REST)], {"a": 0.0, "b": 1.0, "c": 0.5, "rate": 0.0})
    model = DeclaredModel(declaration)
    model.named.raw.data += 1
    assert model.named.pinned == {"a": 0.0, "b": 1.0, "rate": 0.0}
    assert model.values() == pytest.approx(model.named.pinned | {"c": torch.tensor(1.0).sigmoid().item()})


def test_a_model_may_have_no_parameters():
    model = DeclaredModel(
        Declaration(("0", "1"), (0.25, REST), (Term(0, 1, 2.0),), (declared.Test("x", ("0",), ((1.0,), (1.0,))),), {})
    )
    assert model.values() == {}
    assert model.initial.probabilities().tolist() == [[0.25, 0.75]]
