"""A small panel study."""

from dataclasses import replace

import numpy as np

from app.config.load import load_config
from app.model.language.declare import declare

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
