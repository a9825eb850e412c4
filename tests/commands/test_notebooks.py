"""Every notebook, at a small size, in one Jupyter kernel: importing torch takes longer than any of them."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
QUIET = "'wandb': {'mode': 'disabled'}"
SMALL = {
    "own_data": f"pens, settings = 6, {{'training': {{'rounds': 1}}, 'output': {{'effort': 0.1}}, {QUIET}}}",
    "rules": "settings = {'data': {'num_nodes': 4, 'degree': 2, 'test_series': 1}, 'training': {'rounds': 3},"
    f" 'output': {{'effort': 0.1, 'intervals': False}}, {QUIET}}}",
    "sirs": "nodes, series, rounds = 6, 2, 1\n"
    f"settings = {{'inference': {{'method': 'guided', 'step': 0.25}}, 'output': {{'effort': 0.1}}, {QUIET}}}",
    "wildfire": "data = {'fire': {'crop': 8, 'days': 4, 'simulated_fires': 6}}\n"
    f"settings = {{'training': {{'rounds': 1}}, 'output': {{'effort': 0.02}},"
    f" 'fire': {{'pictures': 1}}, {QUIET}}}",
}


def test_notebooks_are_stored_clean_and_run(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    cells, endings = [], []
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert not any(cell.get("outputs") for cell in notebook.cells)
        (sizes,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
        sizes.source = SMALL[path.stem]
        sources = ["%reset -f", *(cell.source for cell in notebook.cells if cell.cell_type == "code")]
        cells += [nbformat.v4.new_code_cell(source) for source in sources]
        endings.append(len(cells) - 1)
    together = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(together, kernel_name="python3", startup_timeout=600).execute(cwd=str(tmp_path))
    reports = [together.cells[at].outputs[0].data["text/html"] for at in endings]
    assert len(reports) == len(SMALL) and all("Convergence" in report for report in reports)
    assert "data:image/gif" in reports[-1] and "next_day" in reports[-1]
