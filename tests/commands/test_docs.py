"""The manual's examples run, its links lead somewhere, and its reference matches the code."""

import inspect
import re
from pathlib import Path

import pytest

from app import api
from docs import make_reference

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def run_examples(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    names = {"__name__": "example"}
    for source in blocks(page, "python"):
        exec(compile(source, page, "exec"), names)
    return names


def test_the_readmes_example_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    run_examples("README.md", tmp_path, monkeypatch)
    assert capsys.readouterr().out.split() == blocks("README.md", "text")[0].split()


def test_the_python_pages_examples_run(tmp_path, monkeypatch):
    names = run_examples("docs/python.md", tmp_path, monkeypatch)
    assert names["model"].values()["spread"] != 0.5 and names["run"].rates.log_spread != -1
    assert names["forecast"].marginals["time"].max() == 4


def test_the_answers_pages_example_runs(tmp_path, monkeypatch):
    names = run_examples("docs/answers.md", tmp_path, monkeypatch)
    assert names["derived"].loc["R0", "estimate"] == pytest.approx(16 / 3) and "b" in set(names["sources"]["node"])


def test_the_tutorial_shows_its_config_and_its_estimates(tmp_path):
    assert blocks("docs/tutorial.md", "yaml") == [(ROOT / "examples/calves.yaml").read_text()]
    bare = {"report": False, "intervals": False, "samples": 0}
    run = api.fit(ROOT / "examples/calves.yaml", out=tmp_path, output=bare, wandb={"mode": "disabled"})
    for name, estimate in run.parameters["estimate"].items():
        shown = re.search(rf"│ {name} +│ ([\d.]+)", "".join(blocks("docs/tutorial.md", "text")))
        assert float(shown[1]) == pytest.approx(estimate, rel=1e-3)


def test_the_reference_is_current():
    assert make_reference.PAGE.read_text("utf-8") == make_reference.page(), "run: python -m docs.make_reference"


def test_every_public_name_and_argument_is_described():
    for _, name, thing in make_reference.entries():
        prose, sections = make_reference.parse(thing)
        given = [each.name for each in make_reference.arguments(name, thing) or ()]
        assert prose and [key.lstrip("*") for key in sections.get("Args", ())] == given, name
        for attribute in sections.get("Attributes", ()):
            declared = (inspect.get_annotations(kind) for kind in thing.__mro__)
            assert hasattr(thing, attribute) or any(attribute in each for each in declared), (name, attribute)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), flags=re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}, anchor
