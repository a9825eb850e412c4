"""A run that is stopped and resumed ends exactly as an unbroken one."""

import errno
import json
import math
import shlex
import shutil
import signal
from functools import cache, partial
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM

import pytest

from app import api, fit, infer, simulate
from app.runs.folder import RESULTS
from app.training import callbacks
from tests.helpers.api import EXACT
from tests.helpers.commands import TRAINING_ALONE
from tests.helpers.library import PATH, SEEN, SIS, copies
from tests.helpers.processes import (
    COMMON,
    FITS,
    KINDS,
    SIRS,
    assert_same_run,
    at_iteration,
    launch,
    send_signal,
    stored,
    succeed,
)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    @cache
    def run(kind, ranks):
        out = tmp_path_factory.mktemp("unbroken")
        succeed(["fit", *FITS[kind], f"out={out}"], ranks)
        return out

    return run


@pytest.mark.parametrize(
    ("kind", "ranks", "numbers"),
    [
        ("graph", 1, [SIGKILL, SIGTERM, SIGINT]),
        ("graph", 2, [SIGTERM, SIGINT, SIGKILL]),
        ("fire", 2, [SIGINT, SIGKILL, SIGTERM]),
    ],
)
def test_stops_in_warm_up_sleep_and_wake_change_nothing(kind, numbers, ranks, unbroken, tmp_path):
    out = tmp_path / "a run"
    arguments = ["fit", *KINDS[kind], f"out={out}"]
    # One rank gets the signal: the last in the warm-up, the first in sleep, the last in wake.
    stops = zip(numbers, (0, 3, 8), (0, 2, 6), (ranks - 1, 0, ranks - 1), strict=True)
    for number, iteration, last_round_end, victim in stops:
        ended = launch(arguments, ranks, partial(send_signal, number, iteration, victim))
        assert not (out / "metrics.json").exists() and not any("Traceback" in each.output for each in ended)
        if number == SIGKILL:
            assert [each.code for each in ended] == [-SIGKILL if rank == victim else 1 for rank in range(ranks)]
            assert ranks == 1 or "Another rank" in ended[1 - victim].output
            assert stored(out)["counters"]["iteration"] == last_round_end
            arguments = ["fit", *KINDS[kind], f"out={out}", "resume=true"]
        else:
            assert [each.code for each in ended] == [128 + number] * ranks
            assert stored(out)["counters"]["iteration"] == iteration + 1
            printed = shlex.split(ended[0].output.splitlines()[-1])
            assert printed[:3] == ["python", "-m", "app.fit"]
            arguments = ["fit", *printed[3:]]
    succeed(arguments, ranks)
    assert_same_run(out, unbroken(kind, ranks))


@pytest.mark.parametrize("kind", KINDS)
def test_raising_the_rounds_extends_a_finished_run(kind, unbroken, tmp_path):
    arguments = ["fit", *KINDS[kind], f"out={tmp_path}"]
    succeed([*arguments, "training.rounds=1"])
    assert (tmp_path / "parameters.csv").read_text() != (unbroken(kind, 1) / "parameters.csv").read_text()
    succeed([*arguments, "resume=true"])
    assert_same_run(tmp_path, unbroken(kind, 1))


@pytest.mark.parametrize(("kind", "ranks"), [("newton", 1), ("newton", 2), ("priors", 2), ("spread", 2)])
def test_newtons_method_mcmc_and_em_resume_exactly_on_any_number_of_ranks(kind, ranks, unbroken, tmp_path):
    arguments = ["fit", *FITS[kind], f"out={tmp_path}"]
    ended = launch(arguments, ranks, partial(send_signal, SIGTERM, 0, ranks - 1))
    assert [each.code for each in ended] == [128 + SIGTERM] * ranks and not stored(tmp_path)["finished"]
    succeed([*arguments, "resume=true"], ranks)
    assert_same_run(tmp_path, unbroken(kind, ranks))


def stop_at(iteration, command, arguments):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        at_iteration(iteration, lambda module: signal.raise_signal(SIGTERM), patch.setattr)
        command.main(arguments)
    assert stop.value.code == 128 + SIGTERM


@pytest.mark.parametrize(
    ("command", "settings", "iteration"),
    [
        (infer, [], 0),
        (fit, ["inference.method=nasx"], 4),
        (fit, ["inference.method=guided", "training.optimizer=adam"], 3),
    ],
    ids=["infer", "nasx", "last-batch"],
)
def test_other_schedules_resume_and_the_callers_handlers_come_back(command, settings, iteration, tmp_path):
    handlers = [signal.getsignal(number) for number in (SIGINT, SIGTERM)]
    arguments = [*SIRS, *settings, f"out={tmp_path / 'broken'}"]
    stop_at(iteration, command, arguments)
    assert command.main([*arguments, "resume=true"]) == 0
    assert command.main([*arguments, f"out={tmp_path / 'whole'}"]) == 0
    assert_same_run(tmp_path / "broken", tmp_path / "whole")
    assert [signal.getsignal(number) for number in (SIGINT, SIGTERM)] == handlers


def test_a_signal_during_the_final_inference_stops_at_once(tmp_path, monkeypatch, capsys):
    arguments = [*SIRS, "training.rounds=0", f"out={tmp_path}"]
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("app.runs.graph.write_marginals", lambda *_: signal.raise_signal(SIGTERM))
        fit.main(arguments)
    assert "resume=true" in capsys.readouterr().err and not (tmp_path / "metrics.json").exists()
    assert fit.main([*arguments, "resume=true"]) == 0 and (tmp_path / "metrics.json").exists()


def test_a_settled_exact_fit_does_not_move_again(tmp_path):
    arguments = [*SIRS, "inference.method=exact", "training.rounds=30", "data.num_nodes=2", f"out={tmp_path}"]
    assert fit.main(arguments) == 0
    before = stored(tmp_path)
    assert before["counters"]["iteration"] < 30 and fit.main([*arguments, "resume=true"]) == 0
    assert (stored(tmp_path)["counters"], stored(tmp_path)["parameters"]) == (before["counters"], before["parameters"])


@pytest.mark.parametrize(("seconds", "iterations"), [(math.inf, [0, 2, 6, 10]), (0, list(range(11)))])
def test_checkpoints_follow_the_rounds_and_the_clock(seconds, iterations, tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(callbacks.LastCheckpoint, "every_seconds", seconds)
    save = callbacks.save_checkpoint
    monkeypatch.setattr(callbacks, "save_checkpoint", lambda *given: saved.append(given[0]) or save(*given))
    assert fit.main([*SIRS, f"out={tmp_path}"]) == 0
    assert [each["counters"]["iteration"] for each in saved] == iterations


def test_a_time_limit_saves_and_leaves_no_results_of_an_earlier_end(unbroken, tmp_path, capsys):
    out = shutil.copytree(unbroken("graph", 1), tmp_path / "run")
    assert fit.main([*SIRS, f"out={out}", "resume=true", "training.rounds=3", "trainer.max_time='00:00:00:00'"]) == 1
    assert "resume=true" in capsys.readouterr().err and not (out / "metrics.json").exists()
    assert 10 <= stored(out)["counters"]["iteration"] < 14


def die_on_saving(rank):
    callbacks.save_checkpoint = lambda *_: signal.raise_signal(SIGKILL)


def test_a_run_killed_before_its_first_checkpoint_starts_again(unbroken, tmp_path):
    assert launch(["fit", *SIRS, f"out={tmp_path}"], before=die_on_saving)[0].code == -SIGKILL
    assert (tmp_path / "config.yaml").exists() and not (tmp_path / "checkpoints").exists()
    succeed(["fit", *SIRS, f"out={tmp_path}", "resume=true"])
    assert_same_run(tmp_path, unbroken("graph", 1))


@pytest.mark.parametrize(
    ("command", "setting", "message"),
    [
        (fit, "seed=1", "seed is 1, but"),
        (fit, "network.width=4", "network.width is 4, but"),
        (fit, "training.rounds=1", "already past round 1"),
        (infer, "seed=0", "made by app.fit"),
    ],
)
def test_a_config_that_does_not_fit_is_named_and_changes_nothing(command, setting, message, unbroken, capsys):
    out = unbroken("graph", 1)
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    assert command.main([*SIRS, f"out={out}", "resume=true", setting]) == 2
    assert message in capsys.readouterr().err and before == {path: path.read_bytes() for path in out.rglob("*.*")}


def test_data_files_may_move_but_not_change(tmp_path, capsys):
    assert simulate.main([*SIRS, f"out={tmp_path / 'data'}"]) == 0
    settings = [*COMMON, TRAINING_ALONE, "training.rounds=1", f"out={tmp_path / 'run'}"]
    assert fit.main(["--config", str(tmp_path / "data/fit.yaml"), *settings]) == 0
    moved = (tmp_path / "data").rename(tmp_path / "moved")
    again = ["--config", str(moved / "fit.yaml"), *settings, "resume=true"]
    assert fit.main(again) == 0
    table = moved / "observations.csv"
    table.write_text(table.read_text().replace(",S\n", ",I\n", 1))
    assert fit.main(again) == 2 and "results or contacts differ" in capsys.readouterr().err


@pytest.fixture
def project(tmp_path):
    """A user's folder, with a covariate that changes."""
    (folder := tmp_path / "project").mkdir()
    copies(SEEN, 4).to_csv(folder / "seen.csv", index=False)
    (folder / "weather.csv").write_text("time,rain\n0,0\n1,1\n")
    jumps = [{"jump": "S -> I", "rate": "force", "covariates": {"rain": 0.5}}, {"jump": "I -> S", "rate": 0.4}]
    config = {
        "data": {"observations": "seen.csv", "covariates": "weather.csv", "start": 0},
        "model": SIS | {"transitions": jumps, "parameters": {"force": 0.3}},
    }
    (folder / "config.yaml").write_text(f"# The user's own notes\n{json.dumps(config)}")
    return folder


def fit_in(folder, *settings):
    return fit.main(["--config", str(folder / "config.yaml"), *COMMON, TRAINING_ALONE, *settings])


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_moved_project_resumes(project):
    assert fit_in(project, f"out={project / 'run'}") == 0
    moved = project.rename(project.with_name("moved"))
    assert fit_in(moved, f"out={moved / 'run'}", "resume=true") == 0
    assert fit_in(moved / "run", f"out={moved / 'run'}", "resume=true") == 0


@pytest.mark.parametrize("resume", ["auto", "true", "false"])
def test_a_run_never_writes_over_a_users_own_config(resume, project):
    before = files_in(project)
    assert fit_in(project, f"out={project}", f"resume={resume}") == 2 and files_in(project) == before


@pytest.mark.parametrize("name", ["derived.csv", "draws.csv", "pictures/overview.png", "maps/a.tif"])
def test_nor_over_any_other_file_that_it_did_not_make(name, project, capsys):
    (theirs := project / "run" / name).parent.mkdir(parents=True)
    theirs.write_text("mine")
    assert fit_in(project, f"out={project / 'run'}", "resume=auto") == 2 and theirs.read_text() == "mine"
    assert Path(name).parts[0] in capsys.readouterr().err


def test_a_changed_frame_is_noticed_on_resuming(tmp_path):
    given = {"model": SIS, "edges": PATH, "out": tmp_path, "resume": "auto", **EXACT}
    first = api.fit(observations=SEEN, **given).parameters
    assert api.fit(observations=SEEN.copy(), **given).parameters.equals(first)
    before = files_in(tmp_path)
    with pytest.raises(api.InputError, match="observations: the table differs"):
        api.fit(observations=SEEN.assign(state="S"), **given)
    assert files_in(tmp_path) == before


def test_a_full_disk_leaves_the_earlier_results_whole(project, monkeypatch, capsys):
    def full(folder, *content):
        (folder / "report.html").write_text("<html")
        raise OSError(errno.ENOSPC, "No space left on device", str(folder / "report.html"))

    settings = f"out={project / 'run'}", "output.report=true", "resume=auto"
    assert fit_in(project, *settings) == 0
    before = {path: content for path, content in files_in(project).items() if path.name in RESULTS}
    monkeypatch.setattr("app.runs.results.write_report", full)
    assert fit_in(project, *settings) == 1 and "No space left" in capsys.readouterr().err
    assert len(before) >= 5 and before.items() <= files_in(project).items()
