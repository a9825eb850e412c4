"""Which sets are followed pair by pair."""

from pathlib import Path

import pandas as pd
import pytest

import app
from app.config.load import run_config
from tests.helpers.library import SIS


@pytest.mark.parametrize(
    ("sets", "size", "largest", "pooled"), [(30, 60, None, False), (30, 60, 0, True), (1, 800, None, True)]
)
def test_sets_are_paired_while_that_is_affordable(sets, size, largest, pooled):
    nodes = pd.DataFrame({"node": range(sets * size), "room": [f"r{at // size}" for at in range(sets * size)]})
    seen = nodes[["node"]].assign(time=1, state="S")
    options = {"layers": ["room"], "start": 0, "largest_paired": largest}
    study = app.Study.from_frames(seen, nodes=nodes, model=app.declare(**SIS), **options)
    assert {bool(group.pools) for group in study.train} == {pooled}


def test_a_stored_run_keeps_the_pools_that_it_had():
    assert run_config(Path(__file__).parents[2] / "fixtures/format-2/search").data.largest_paired == 0
