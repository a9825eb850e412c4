"""What keeps a huge group within memory and time must change no result."""

import numpy as np
import pandas as pd
import pytest

import app
from app.inference import posterior as posteriors
from app.inference.smc.guide import compute_guide
from app.reports.scores import score_marginals
from app.reports.tables import write_marginals
from tests.helpers.models import sirs


@pytest.fixture(scope="module")
def solved():
    model = sirs()
    data = app.SirsDataModule(20, degree=1.5, train_series=5, test_series=3)
    data.setup("test")
    return model, data.study, app.MeanField(step=0.07).posterior(model, data.study)


def test_marginals_at_the_reports_are_those_of_the_whole_guide(solved):
    model, study, found = solved
    batch = model.batch(study.test, 0.07, reports=True)
    whole = compute_guide(model, batch)
    assert found.log_likelihood == pytest.approx(float(whole.log_likelihood.sum()))
    for each, nodes, positions in zip(found, batch.node_slices(), batch.report_positions, strict=True):
        assert np.array_equal(each.marginals, whole.marginals[nodes][:, positions].transpose(0, 1))


def test_a_group_is_scored_and_written_in_runs_of_nodes(solved, tmp_path, monkeypatch):
    found = solved[2]
    scores = score_marginals(found)
    monkeypatch.setattr(posteriors, "ROWS_AT_ONCE", 350)
    assert max(len(list(each.node_runs())) for each in found) > 1
    assert score_marginals(found) == pytest.approx(scores)
    write_marginals(found, tmp_path / "marginals.csv")
    written = pd.read_csv(tmp_path / "marginals.csv", dtype={"node": str})
    expected = found.marginals.astype({"series": str, "node": str})
    pd.testing.assert_frame_equal(written, expected)
