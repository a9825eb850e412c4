"""A small panel study."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from app.config.data import TABLES, DataOptions
from app.config.load import load_config
from app.inference.exact.solver import exact_log_likelihood
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from datamodules.study.panel import read_panel

MODEL = declare(
    load_config(
        None,
        [
            "model={states: [S, C], initial: {S: 0.5, C: 0.5}, transitions: [{jump: S -> C, rate: a, contact: C}]}",
            "model.emissions={pcr: {S: {0: 1}, C: {1: 1}}, look: {S: {well: 1}, C: {ill: 1}}}",
            "model.parameters.a=1",
        ],
    )
)
ALONE = replace(MODEL, terms=(replace(MODEL.terms[0], contact=None),))
RESULTS = "node,time,pcr,look a,1,0,well b,1,1, a,3,,ill b,3,, c,2,1,ill"


def plain(study):
    return [
        {key: np.asarray(value).tolist() for key, value in vars(group).items() if key not in ("rows", "channels")}
        for group in study.train
    ]


def declared(model):
    """The declaration of a `model` section. Each distinct one is loaded once."""
    return _declared(json.dumps(model))


@cache
def _declared(text):
    return declare(load_config(None, [f"model={text}"]))


def read_texts(model, **data):
    """A study whose tables are text, with a space between rows, or frames."""
    tables = {role: data.pop(role) for role in TABLES if role in data}
    frames = {role: frame_of(table) if isinstance(table, str) else table for role, table in tables.items()}
    return read_panel(DataOptions(**data), declared(model), None, frames=frames)


def frame_of(text):
    header, *rows = (row.split(",") for row in text.split())
    return pd.DataFrame(rows, columns=header)


def log_likelihood(model, **data):
    """Exactly, of the study that `read_texts` gives."""
    return exact_log_likelihood(DeclaredModel(declared(model)), read_texts(model, **data).train).sum().item()
