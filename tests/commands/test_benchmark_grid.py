import json
import os

import pandas as pd
import pytest
import yaml

from benchmarks import grid
from benchmarks.common import DATA, store
from benchmarks.grid_spec import Case, Entry, Grid, cells_of
from benchmarks.paper import __main__ as paper
from benchmarks.paper import cost, fires
from tests.helpers.commands import TINY, TRAINING_ALONE


def write_grid(folder, command, *settings):
    content = {
        "command": command,
        "settings": [*TINY, TRAINING_ALONE, "data.num_nodes={nodes}", *settings],
        "cases": {"small": {"nodes": 3}, "large": {"nodes": 5, "seeds": 1}},
        "methods": {"guided": {"settings": ["inference.method=guided"], "seeds": 2}, "default": {}},
        "repeats": 2,
    }
    (folder / "grid.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    return [str(folder / "grid.yaml"), "--out", str(folder / "runs"), "--results", str(folder / "results")]


@pytest.mark.parametrize(
    ("command", "column", "figures"),
    [("infer", "likelihood_sd", ["scores", "state_counts", "snapshots"]), ("fit", "estimate/beta", ["traces_small"])],
)
def test_a_grid_goes_on_where_it_stopped_and_writes_tables_and_figures(command, column, figures, tmp_path, capsys):
    arguments = write_grid(tmp_path, command)
    assert grid.main([*arguments, "--only", "small_guided"]) == 0
    done = tmp_path / "runs/small_guided_0/metrics.json"
    written = done.stat().st_mtime_ns
    assert grid.main(arguments) == 0
    assert done.stat().st_mtime_ns == written
    rows = pd.read_csv(tmp_path / "results/cells.csv")
    assert len(rows) == 5 and (rows[column] > 0).all()
    assert "| guided | 2 |" in (tmp_path / "results/tables.md").read_text()
    assert all((tmp_path / f"results/{name}.png").stat().st_size > 5000 for name in figures)

    assert grid.main(write_grid(tmp_path, command, "inference.particles=9")) == 2
    assert "other settings" in capsys.readouterr().err


def test_the_papers_budget_is_the_largest_that_fits_and_survives_a_restart(tmp_path, monkeypatch):
    def cells(budget, command="fit"):
        settings = ["training={warmup: 0, rounds: 2}", *phases(budget)]
        return cells_of(Grid(command, "sirs", settings, {"any": Case()}, {"nasx": Entry()}), tmp_path)

    def phases(budget):
        return [f"training.{phase}.batches={budget}" for phase in ("sleep", "wake")]

    monkeypatch.setattr(cost, "measure", lambda *_: cost.Cost(sleep=100, wake=140))
    assert cost.largest_budget(cells, 25, 1.0, tmp_path / "budget.json") == 7  # each takes 480 s
    assert cost.largest_budget(cells, 25, 3.0, tmp_path / "budget.json") == 7

    def with_namesake(budget):
        return cells(budget) + cells(budget, "infer")

    fitting = cost.Cost(sleep=100, wake=140)
    monkeypatch.setattr(cost, "measure", lambda _, command: fitting if command == "fit" else cost.Cost())
    assert cost.largest_budget(with_namesake, 25, 1.0, tmp_path / "both.json") == 7


def test_the_papers_fires_can_be_tried_at_a_tiny_size(tmp_path, monkeypatch):
    monkeypatch.setattr(fires, "METHODS", ("nasmc",))
    monkeypatch.setattr(fires, "largest_budget", lambda *_: 1)
    assert paper.main(["fires", "--tiny", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "results/fires/tables.md").read_text("utf-8").splitlines()[-1].count("±") == 4


def test_stored_figures_name_the_reference_data_by_its_relative_path(tmp_path):
    store(tmp_path / "figures.json", "part", {"warnings": [f"{os.path.abspath(DATA)}/cav.csv: odd"]})
    assert json.loads((tmp_path / "figures.json").read_text()) == {"part": {"warnings": [f"{DATA}/cav.csv: odd"]}}
