"""The check command, and ordinary accidents around every command."""

import errno
import os
import re
import shutil
import subprocess
import sys

import pytest

from app import simulate
from app.__main__ import main
from app.common.errors import InputError
from app.config.load import load_config
from app.reports.tables import print_summary

CONFIG = """
data: {observations: data/swabs.csv}
model:
  states: [S, I]
  initial: {S: 70%, I: rest}
  transitions:
    - {jump: S -> I, rate: 1 / wait, covariates: {farm=hill: 0.2}}
    - {jump: I -> S, rate: 1/10}
  emissions: {swab: {S: {neg: 1}, I: {neg: 0.1, pos: 0.9}}}
  parameters: {wait: 20}
inference: {method: exact}
"""
SWABS = """node,time,swab,farm,vet
a,2022-05-03,neg,hill,Jo
a,2022-05-10,pos,hill,Jo
a,2022-05-17,pos,hill,Jo
b,2022-05-03,pos,dale,Al
b,2022-05-10,,dale,Al
b,2022-05-24,neg,dale,Al
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "first" / "data").mkdir(parents=True)
    (tmp_path / "first" / "study.yaml").write_text(CONFIG)
    (tmp_path / "first" / "data" / "swabs.csv").write_text(SWABS)
    monkeypatch.chdir(tmp_path / "first")
    return tmp_path / "first"


def test_check_says_what_it_understood_and_writes_nothing(project, capsys):
    before = set(project.rglob("*"))
    assert main(["check", "--config", "study.yaml"]) == 0
    lines = dict(re.split(r"\s{2,}", line, maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert lines["data.observations"].endswith("6 rows; columns read: node, time, swab, farm; left out: vet")
    assert lines["dates"].startswith("2022-05-03 to 2022-05-24") and lines["times"] == "0 to 21"
    assert (lines["nodes"], lines["groups"]) == ("2 in 1 series", "2, of 1 connected node")
    assert lines["results of swab"] == "neg: 2; pos: 3"
    assert lines["transitions in swab"] == "neg -> pos: 1; pos -> neg: 1; pos -> pos: 1"
    assert lines["covariate farm"] == "hill (1 node); reference: dale (1 node)"
    assert lines["method"] == "exact; auto would solve 2 groups exactly and sample 0"
    assert set(project.rglob("*")) == before


def test_check_refuses_a_history_that_the_model_forbids(project, capsys):
    assert main(["check", "--config", "study.yaml", "model.initial={S: 1}"]) == 2
    assert "forbids the history of node b" in capsys.readouterr().err


def test_a_copied_project_reads_its_own_data_and_the_report_has_the_summary(project, tmp_path):
    assert main(["infer", "--config", "study.yaml", "out=runs/one", "output.samples=0"]) == 0
    assert "neg: 2; pos: 3" in (project / "runs" / "one" / "report.html").read_text()
    shutil.copytree(project, tmp_path / "second")
    shutil.copy(project / "runs" / "one" / "config.yaml", tmp_path / "first" / "alone.yaml")
    for file, home, note in (
        ("first/runs/one/config.yaml", "first", None),
        ("second/runs/one/config.yaml", "second", "has moved, so data.observations is"),
        ("first/alone.yaml", "first", "has moved without data.observations"),
    ):
        config = load_config(str(tmp_path / file), (), notes := [])
        assert config.data.observations == str(tmp_path / home / "data" / "swabs.csv")
        assert note in notes[0] if note else not notes


@pytest.mark.parametrize("file", ["conf/sirs.yaml", "sirs.yaml"])
def test_a_missing_file_is_not_the_bundled_config(project, file):
    with pytest.raises(InputError, match=r"there is no file .* write --config sirs$"):
        load_config(file)


@pytest.mark.parametrize("level", ["&k{0} [*k{1}, *k{1}, *k{1}]", "'${{trainer.k{1}}}${{.k{1}}}'"])
def test_nested_repeats_are_refused_before_they_are_written_out(project, level):
    levels = "".join(f"  k{at}: {level.format(at, at - 1)}\n" for at in range(1, 60))
    (project / "nested.yaml").write_text(f"trainer:\n  k0: &k0 x\n{levels}")
    with pytest.raises(InputError, match=r"over 25 interpolations|expansion exceeds"):
        load_config("nested.yaml")


def test_a_full_disk_leaves_no_half_simulation(project, monkeypatch, capsys):
    def full(path, **_):
        (path.parent / "truth").mkdir()  # as whole fires do
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr("numpy.savez_compressed", full)
        assert simulate.main(["--config", "study.yaml", "out=drawn"]) == 1
    assert "No space left on device). Free some space" in capsys.readouterr().err
    assert simulate.main(["--config", "study.yaml", "out=drawn"]) == 0


def test_a_closed_pipe_ends_no_command(tmp_path):
    script = (
        "import sys, pathlib\nfrom app.config.cli import config_command\n"
        "def work(config):\n"
        "    for stream in (sys.stdout, sys.stderr) * 3: print('x' * 10_000, file=stream)\n"
        "    pathlib.Path(config.out).touch()\n"
        "sys.exit(config_command('fit', '', work)())"
    )
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-c", script, f"out={tmp_path / 'done'}"], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and (tmp_path / "done").exists()


def test_the_closing_table_prints_names_as_written(capsys):
    names = [":smile:", "q[bold]", "[/x]\\"]
    print_summary(dict.fromkeys(names, 1.0), {}, {})
    shown = capsys.readouterr().out
    assert all(f" {name} " in shown for name in names)


@pytest.mark.parametrize("command", ["check", "fit"])
def test_derived_quantities_of_fires_are_refused(command, capsys):
    assert main([command, "--config", "wildfire", "model.derived.ratio=2"]) == 2
    assert "not for fires" in capsys.readouterr().err
