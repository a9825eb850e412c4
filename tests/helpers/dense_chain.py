"""The joint chain of a small group as one dense matrix."""

import itertools

import numpy as np

from app.model import declaration as declared
from app.model.declaration import REST, Declaration, Term
from app.model.study import Group

# Two contact channels, two exits from a state, and a test that errs.
RICH = Declaration(
    states=("S", "I", "R"),
    initial=(REST, "prevalence", 0.2),
    terms=(
        Term(0, 1, "outside"),
        Term(0, 1, "spread", contact=1),
        Term(0, 2, 0.3, contact=2),
        Term(1, 2, "recovery"),
        Term(1, 0, 0.2),
        Term(2, 0, 0.25),
    ),
    tests=(declared.Test("swab", ("0", "1"), ((0.9, 0.1), (REST, "sensitivity"), (0.6, 0.4))),),
    parameters={"outside": 0.15, "spread": 1.2, "recovery": 0.5, "prevalence": 0.3, "sensitivity": 0.8},
)
# One-way contacts, so that mixing up source and target shows.
EDGES = ((0, 1, 1.5), (1, 2, 0.4), (2, 1, 0.9), (0, 2, 0.2))


def make_group(size, edges=(), visits=(), results=(), end=1.5, reports=(), series="a", tests=1):
    table = np.array(edges, dtype=float).reshape(-1, 3)
    return Group(
        series=series,
        nodes=tuple(f"n{node}" for node in range(size)),
        edge_index=table[:, :2].T.astype(np.int64),
        edge_weight=table[:, 2],
        start=0.0,
        end=end,
        visit_times=np.array(visits, dtype=float),
        results=np.array(results, dtype=np.int8).reshape(len(visits), size, tests),
        report_times=np.array(reports, dtype=float),
    )


def numbers(declaration, row):
    values = [declaration.parameters.get(value, 0.0) if isinstance(value, str) else value for value in row]
    return np.array([1 - sum(values) if entry == REST else value for entry, value in zip(row, values, strict=True)])


def dense_chain(declaration, group):
    """The joint states, their initial law and their generator, straight from the declaration."""
    joint = list(itertools.product(range(len(declaration.states)), repeat=len(group.nodes)))
    generator = np.zeros((len(joint), len(joint)))
    for (row, states), node, term in itertools.product(enumerate(joint), range(len(group.nodes)), declaration.terms):
        if states[node] == term.source:
            rate = declaration.parameters.get(term.rate, term.rate)
            if term.contact is not None:
                source, target = group.edge_index
                rate *= group.edge_weight[(target == node) & (np.array(states)[source] == term.contact)].sum()
            generator[row, joint.index((*states[:node], term.target, *states[node + 1 :]))] += rate
    initial = numbers(declaration, declaration.initial)[np.array(joint)].prod(1)
    return np.array(joint), initial, generator - np.diag(generator.sum(1))
