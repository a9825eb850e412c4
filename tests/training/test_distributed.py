"""Two gloo ranks on loopback."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch

from app import fit, infer
from app.common.environment import PACKAGE
from app.inference.exact.solver import Exact
from app.inference.smc.method import SMC
from app.inference.smc.sleep import Simulation
from app.runs.folder import CHECKPOINT
from app.training.wake_sleep import WakeSleep
from tests.helpers.processes import (
    GRAPHS,
    KINDS,
    LOOPBACK,
    PATIENCE,
    SIRS,
    SPREAD,
    as_torchrun,
    assert_same_run,
    launch,
    stored,
    succeed,
)  # fmt: skip

ENVIRONMENT = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}


def scores(out):
    return {
        name: value for name, value in json.loads((out / "metrics.json").read_text()).items() if "second" not in name
    }


def watch(folder, out, rank):
    """Record what this rank simulates, solves, writes in `out`, and ends with."""
    seen = {"dreams": [], "wake": [], "solved": [], "written": []}
    dream, wake, solve = Simulation.__init__, WakeSleep.wake, SMC._solve

    def note(name, value):
        seen[name] = [*seen.get(name, []), value]
        torch.save(seen, folder / f"{rank}.pt")

    def dreaming(simulation, *arguments):
        dream(simulation, *arguments)
        note("dreams", simulation.paths.tolist())

    def waking(module, task, groups, *rest):
        note("wake", [group.series for group in groups])
        return wake(module, task, groups, *rest)

    def solving(method, model, groups, *rest, **options):
        note("solved", [group.series for group in groups])
        return solve(method, model, groups, *rest, **options)

    def audit(event, arguments):
        writes = event in ("os.mkdir", "os.rename", "os.remove") or (event == "open" and arguments[2] & 3)
        if writes and str(arguments[0]).startswith(str(out)):
            note("written", str(arguments[0]))

    Simulation.__init__, WakeSleep.wake, SMC._solve = dreaming, waking, solving
    solving.__module__, solving.__qualname__ = solve.__module__, solve.__qualname__  # it is pickled by name
    exact = Exact._solve
    Exact._solve = lambda method, model, groups, generator: (
        note("solved", [g.series for g in groups]) or exact(method, model, groups, generator)
    )
    Exact._solve.__module__, Exact._solve.__qualname__ = exact.__module__, exact.__qualname__
    WakeSleep.on_train_end = lambda module: note("weights", module.state_dict())
    sys.addaudithook(audit)


def watched(arguments, folder):
    succeed([*arguments, f"out={folder / 'two'}"], 2, before=partial(watch, folder, folder / "two"))
    paths = (folder / f"{rank}.pt" for rank in range(2))
    return [torch.load(path, weights_only=True) if path.exists() else {"solved": []} for path in paths]


def test_two_ranks_share_the_fires_and_fit_what_one_does(tmp_path):
    for ranks in (1, 2):
        succeed(["fit", *SPREAD, "training.rounds=2", f"out={tmp_path / str(ranks)}"], ranks)
    one, two = (stored(tmp_path / name) for name in "12")
    assert len(two["search"]["chains"]) == 5 and two["parameters"]["effect_band0"] != 0
    assert two["parameters"] == pytest.approx(one["parameters"], rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_ranks_draw_different_batches_end_alike_and_report_what_one_rank_would(kind, tmp_path):
    first, second = watched(["fit", *KINDS[kind], "training.evaluate_every=0"], tmp_path)
    assert len(first["dreams"]) == 6 and len(first["wake"]) == 4
    assert first["dreams"] != second["dreams"] and first["wake"] != second["wake"]
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["written"] and not second["written"]
    assert second["solved"] and not any(chunk in first["solved"] for chunk in second["solved"] if kind == "graph")
    succeed(["infer", *KINDS[kind], f"checkpoint={tmp_path / 'two' / CHECKPOINT}", f"out={tmp_path / 'one'}"])
    one, two = scores(tmp_path / "one"), scores(tmp_path / "two")  # the fit has its AIC and intervals besides
    assert one == pytest.approx({name: two[name] for name in one}, rel=1e-12)
    assert (tmp_path / "one/marginals.csv").read_text() == (tmp_path / "two/marginals.csv").read_text()


def test_ranks_have_their_own_noise_even_on_the_same_series(tmp_path):
    first, second = watched(["infer", *SIRS, "data.train_series=1"], tmp_path)
    assert all(ours != theirs for ours, theirs in zip(first["dreams"], second["dreams"], strict=True))


@pytest.mark.parametrize(
    ("method", "series", "shares"), [("guided", 3, [2, 1]), ("bpf", 1, [1, 0]), ("exact", 3, [2, 1])]
)
def test_infer_shares_out_series_that_do_not_divide_evenly(method, series, shares, tmp_path):
    arguments = ["infer", *SIRS, f"inference.method={method}", f"data.test_series={series}"]
    solved = [{name for chunk in seen["solved"] for name in chunk} for seen in watched(arguments, tmp_path)]
    assert list(map(len, solved)) == shares and not solved[0] & solved[1]
    succeed([*arguments, f"out={tmp_path / 'one'}"])
    assert scores(tmp_path / "one") == scores(tmp_path / "two")
    assert (tmp_path / "one/marginals.csv").read_text() == (tmp_path / "two/marginals.csv").read_text()


@pytest.mark.parametrize("series", [1, 7])
def test_the_exact_fit_takes_the_same_steps_on_two_ranks(series, tmp_path):
    settings = "inference.method=exact", "training.rounds=1", "data={num_nodes: 2, degree: 1}"
    for ranks in (1, 2):
        succeed(["fit", *GRAPHS, *settings, f"data.train_series={series}", f"out={tmp_path / str(ranks)}"], ranks)
    one, two = (pd.read_csv(tmp_path / name / "history.csv", index_col="name")["value"] for name in "12")
    assert two["wake/log_likelihood"] == pytest.approx(one["wake/log_likelihood"], rel=1e-6)
    assert stored(tmp_path / "2")["parameters"] == pytest.approx(stored(tmp_path / "1")["parameters"], rel=1e-4)


@pytest.mark.parametrize("priors", ["{}", "{beta: {interval: [0.1, 1]}}"])
def test_ranks_share_the_chains_of_a_fit_and_of_one_large_group(priors, tmp_path):
    """They end within the noise of the exact solver's answers."""
    data = "data={num_nodes: 5, degree: 3, train_series: 40, test_series: 1, visits: 4, end: 4}"
    model = ["model.fixed=[alpha0, alpha1, gamma]", "model.parameters.alpha1=1", f"model.priors={priors}"]
    arguments = ["fit", *GRAPHS, data, *model, "training={draws: 100, evaluate_every: 0}", "inference.effort=0.05"]
    succeed([*arguments, "inference.method=guided", f"out={tmp_path / 'two'}"], 2)
    succeed([*arguments, "inference.method=exact", f"out={tmp_path / 'one'}"])
    assert stored(tmp_path / "two")["parameters"] == pytest.approx(stored(tmp_path / "one")["parameters"], rel=0.06)
    assert scores(tmp_path / "two")["log_likelihood"] == pytest.approx(
        scores(tmp_path / "one")["log_likelihood"], abs=0.5
    )


def as_srun(rank):
    job = {"SLURM_JOB_NAME": "fit", "SLURM_STEP_ID": "0", "SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1"}
    return job | {"SLURM_NNODES": "2", "SLURM_PROCID": str(rank), "SLURM_NODEID": str(rank), "SLURM_LOCALID": "0"}


def as_srun_in_salloc(rank):
    job = {"SLURM_JOB_NAME": "interactive", "SLURM_NTASKS": "2", "SLURM_STEP_ID": "3", "SLURM_NODEID": "0"}
    return job | {"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)}


def by_hand(rank):
    return {"NODE_RANK": str(rank)}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    succeed(["fit", *SIRS, f"out={out}"], 2)
    return out


@pytest.mark.parametrize(
    ("launcher", "settings"), [(as_srun, []), (as_srun_in_salloc, []), (by_hand, ["trainer.num_nodes=2"])]
)
def test_every_launcher_trains_as_torchrun_does(launcher, settings, reference, tmp_path):
    ended = succeed(["fit", *SIRS, *settings, f"out={tmp_path}"], 2, launcher=launcher)
    assert not any("sync_dist" in rank.output for rank in ended)
    assert_same_run(tmp_path, reference)


AT_EXIT = """
import atexit, contextlib, os, pathlib, time

@atexit.register  # the first to be registered is the last to run
def note_threads():
    names = "gloo"
    for attempt in range(100):  # a thread that was joined stays listed for a moment
        with contextlib.suppress(OSError):
            names = "".join(path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm"))
        if "gloo" not in names:
            break
        time.sleep(0.1)
    pathlib.Path(__file__).with_name(f"{os.getpid()}.threads").write_text(names)
"""


def test_ctrl_c_stops_ranks_that_the_run_started_and_ranks_of_torchrun_resume_them(tmp_path, tmp_path_factory):
    command = [sys.executable, "-m", "app.fit", *SIRS, "trainer.devices=2", "training.rounds=10000", f"out={tmp_path}"]
    (site := tmp_path_factory.mktemp("site")).joinpath("sitecustomize.py").write_text(AT_EXIT)
    variables = ENVIRONMENT | {"PYTHONPATH": f"{site}{os.pathsep}{PACKAGE.parent}"}
    options = {"cwd": tmp_path, "env": variables, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, **options) as run:
        try:
            while run.poll() is None and not (tmp_path / "history.csv").exists():
                time.sleep(0.01)
            os.killpg(run.pid, signal.SIGINT)
            output = run.communicate(timeout=PATIENCE)[1]  # returns once the other rank, too, has closed the pipe
        finally:
            run.kill()
    assert run.returncode == 130 and "Traceback" not in output, output
    rounds = f"training.rounds={stored(tmp_path)['counters']['iteration'] // 4 + 1}"
    succeed(["fit", *shlex.split(output.splitlines()[-1])[3:], rounds], 2)
    # On a busy machine, a thread of gloo that outlives Python aborts its process now and then.
    left = [path.read_text() for path in site.glob("*.threads")]
    assert len(left) >= 2 and not any("gloo" in names for names in left), left
    succeed(["fit", *SIRS, rounds, f"out={tmp_path / 'unbroken'}"], 2)
    assert_same_run(tmp_path, tmp_path / "unbroken")


def fail_in_inference(how, rank):
    def failing(*arguments):
        from app.common.errors import ParticlesDied

        if how == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        raise ParticlesDied("Every particle died.")

    if rank == 1:
        SMC.sample = failing


@pytest.mark.parametrize(
    ("how", "code", "message"), [("dies", 1, "Another rank"), ("raises", 2, "Every particle died")]
)
def test_trouble_in_another_ranks_series_is_reported_by_the_first(how, code, message, tmp_path):
    arguments = ["infer", *SIRS, "inference.method=guided", f"out={tmp_path}"]
    first, second = launch(arguments, 2, partial(fail_in_inference, how))
    assert first.code == code and message in first.output and "Traceback" not in first.output + second.output
    assert second.code != 0 and not (tmp_path / "metrics.json").exists()


def test_bad_input_on_two_ranks_gets_one_message(tmp_path):
    first, second = launch(["fit", *SIRS, "inference.step=1e-7", f"out={tmp_path / 'run'}"], 2)
    assert (first.code, second.code) == (2, 2) and "inference.step" in first.output and "error" not in second.output
    assert not Path(tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("variables", "setting", "message"),
    [(as_torchrun(0), "trainer.devices=3", "the launcher started 2"), ({}, "trainer.num_nodes=2", "NODE_RANK")],
)
def test_ranks_that_could_never_meet_are_refused(variables, setting, message, tmp_path, monkeypatch, capsys):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert fit.main([*SIRS, setting, f"out={tmp_path}"]) == 2 and message in capsys.readouterr().err


def test_a_batch_script_without_srun_is_one_process(tmp_path, monkeypatch, capsys):
    for name, value in {"SLURM_JOB_NAME": "fit", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert infer.main([*SIRS, f"out={tmp_path}"]) == 0 and stored(tmp_path)["run"]["ranks"] == 1
    assert "put srun before" in capsys.readouterr().err


def test_two_ranks_take_one_ranks_steps_on_an_uneven_split_and_share_the_inference(tmp_path):
    """The exact solver draws nothing, so its steps depend on the batches alone."""
    settings = "inference={method: exact, batch_nodes: null}", "training={optimizer: adam, wake: {batch_size: 3}}"
    for ranks in (1, 2):
        succeed(["fit", *SIRS, *settings, "output.intervals=false", f"out={tmp_path / str(ranks)}"], ranks)
    assert stored(tmp_path / "2")["parameters"] == pytest.approx(stored(tmp_path / "1")["parameters"], rel=1e-6)
    seen = watched(["infer", *SIRS, "inference={method: bpf, batch_nodes: null}"], tmp_path)
    assert all(each["solved"] for each in seen)
