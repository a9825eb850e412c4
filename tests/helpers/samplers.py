"""Samplers and hard cases for SMC."""

from app.config.inference import METHODS
from app.model.declaration import Declaration, Term
from app.model.declaration import Test as Assay
from app.model.declared import DeclaredModel

SAMPLERS = [name for name in METHODS if name not in ("auto", "exact", "mean-field")]


def contagion_without_error(initial):
    tests = (Assay("state", ("S", "I", "R"), ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))),)
    terms = (Term(0, 1, "contact", 1), Term(1, 2, "recovery"))
    return DeclaredModel(Declaration(("S", "I", "R"), initial, terms, tests, {"contact": 1.0, "recovery": 0.4}))
