"""The dated study, read from its tables."""

import warnings

from app import Study, declare
from tests.helpers import dated_study as dated


def read(model, observations=None, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return Study.from_frames(observations, model=model, **more)


def rich(**more):
    model = declare(**dated.MODEL)
    return model, read(model, dated.RESULTS, nodes=dated.NODES, covariates=dated.WEATHER, every=1, **dated.DATA, **more)
