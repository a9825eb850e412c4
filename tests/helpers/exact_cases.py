"""Groups for the exact solver."""

from dataclasses import replace

from app.model import declaration as declared
from app.model.declaration import Declaration
from app.model.declared import DeclaredModel
from tests.helpers.dense_chain import EDGES, RICH, make_group

GROUPS = [
    make_group(3, EDGES, [0.0, 0.7, 1.2], [[0, 1, -1], [1, -1, 1], [0, 0, 1]], reports=[0.0, 0.3, 0.7, 1.5]),
    make_group(1, (), [0.4, 90.0], [1, 0], end=91.0, reports=[0.2, 89.0, 91.0]),
    make_group(3, EDGES[:2], [2.0], [[1, 1, 0]], end=2.0, reports=[1.0]),
    make_group(2, [(0, 1, 1.0)], reports=[1.0]),
    make_group(1, (), [0.0], [1], end=0.0, reports=[0.0]),
]
STIFF = replace(RICH, parameters=RICH.parameters | {"spread": 1e6, "recovery": 3e4})
BRISK = replace(RICH, parameters=RICH.parameters | {"recovery": 25.0})


def seen_exactly(*terms, initial=(1.0, 0.0), **parameters):
    test = declared.Test("state", ("0", "1"), ((1.0, 0.0), (0.0, 1.0)))
    return DeclaredModel(Declaration(("0", "1"), initial, terms, (test,), parameters))
