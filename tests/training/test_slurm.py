"""SLURM, as made-up variables and commands. `test_distributed` trains under them."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment

from app.common.errors import InputError
from app.training import slurm
from app.training.trainer import make_trainer

SCRIPT = Path(__file__).resolve().parents[2] / "examples" / "slurm.sh"
JOB = {"JOB_ID": 4711, "JOB_NAME": "fit", "NTASKS": 4, "NTASKS_PER_NODE": 4, "NNODES": 1, "PROCID": 0, "LOCALID": 0}


@pytest.fixture
def job(monkeypatch):
    monkeypatch.setattr(os, "environ", {name: value for name, value in os.environ.items() if "SLURM" not in name})

    def enter(gpus=0, **variables):
        os.environ.update({f"SLURM_{name}": str(value) for name, value in (JOB | variables).items()})
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr("lightning.fabric.accelerators.cuda.num_cuda_devices", lambda: gpus)
        monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: gpus > 0))

    return enter


def placed(**options):
    trainer = make_trainer(options)
    return trainer.global_rank, trainer.world_size, str(trainer.strategy.root_device)


@pytest.mark.parametrize("name", ["fit", "bash", "interactive"])
def test_sruns_tasks_are_one_run_whatever_the_job_is_called(name, job):
    job(gpus=4, JOB_NAME=name, STEP_ID=0, PROCID=2, LOCALID=2)
    assert placed() == placed(devices=4) == placed(devices="auto") == (2, 4, "cuda:2")
    assert placed(devices=[3, 2, 1, 0]) == (2, 4, "cuda:1") and placed(accelerator="cpu") == (2, 4, "cpu")
    assert "NCCL_P2P_DISABLE" not in os.environ


def test_a_task_that_sees_only_its_own_gpu_uses_it(job):
    job(gpus=1, STEP_ID=0, GPUS_PER_TASK=1, PROCID=3, LOCALID=3)
    assert placed() == placed(devices=4) == placed(devices=1) == (3, 4, "cuda:0")
    assert os.environ["NCCL_P2P_DISABLE"] == "1"


def test_the_step_counts_and_not_the_job(job):
    step = {"STEP_ID": 1, "STEP_NUM_TASKS": 5, "STEP_TASKS_PER_NODE": "2(x2),1", "STEP_NODELIST": "gpu[07-08,11]"}
    job(gpus=2, NTASKS=16, NODELIST="gpu[05-11]", NODEID=2, PROCID=4, **step)
    assert placed() == placed(num_nodes=3) == (4, 5, "cuda:0")
    first = slurm.SrunEnvironment.read()
    assert first.main_address == "gpu07" and first.tasks_by_node == [2, 2, 1]
    port, os.environ["SLURM_STEP_ID"] = first.main_port, "2"
    assert slurm.SrunEnvironment.read().main_port != port


@pytest.mark.parametrize(
    ("gpus", "options", "message"),
    [(2, {}, "4 tasks on a machine with 2 GPUs"), (4, {"devices": 2}, "started 4"), (4, {"num_nodes": 2}, "started 1")],
)
def test_tasks_that_do_not_fit_are_refused(gpus, options, message, job):
    job(gpus=gpus, STEP_ID=0)
    with pytest.raises(InputError, match=message):
        make_trainer(options)


@pytest.mark.parametrize(
    "variables", [{}, {"STEP_ID": 4294967290}, {"STEP_ID": 0, "STEP_NUM_TASKS": 1}, {"STEP_ID": 0, "PTY_PORT": 1}]
)
def test_without_other_tasks_the_run_starts_its_own_ranks(variables, job, monkeypatch):
    """In a batch script, in salloc's shell, under `srun -n 1`, and under `srun --pty bash`."""
    monkeypatch.setattr(os, "ctermid", lambda: os.devnull, raising=False)
    job(gpus=4, **variables)
    assert placed() == (0, 1, "cuda:0") and placed(devices=4) == (0, 4, "cuda:0")
    assert isinstance(make_trainer({"devices": 4}).strategy.cluster_environment, LightningEnvironment)
    with pytest.raises(InputError, match="srun"):
        make_trainer({"devices": 4, "num_nodes": 2})


def test_srun_typed_in_a_terminal_of_srun_still_starts_ranks(job, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "ctermid", lambda: str(tmp_path / "none"), raising=False)
    job(STEP_ID=1, PTY_PORT=1, PROCID=1, LOCALID=1)
    assert placed() == (1, 4, "cpu")


@pytest.mark.skipif(sys.platform == "win32", reason="it needs bash")
@pytest.mark.parametrize(
    ("ending", "restarts", "code", "requeued"),
    [("warned", 0, 138, True), ("warned", 20, 138, False), ("exit 0", 0, 0, False), ("exit 2", 0, 2, False)],
)
def test_the_example_requeues_only_a_run_that_time_cut_short(ending, restarts, code, requeued, tmp_path):
    waiting = "trap 'sleep 0.1; touch saved; exit 138' USR1; echo $$ > pid; for _ in $(seq 3000); do sleep 0.02; done"
    commands = {
        "srun": f'echo "$@" > started; {waiting if ending == "warned" else ending}',
        "scancel": 'kill -USR1 "$(cat pid)"',
        "scontrol": 'test -e saved && echo "$@" > requeued',
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    with subprocess.Popen(["bash", SCRIPT, "--config", "sirs"], cwd=tmp_path, env=variables) as script:
        if ending == "warned":
            while script.poll() is None and not (tmp_path / "pid").exists():
                time.sleep(0.01)
            time.sleep(0.1)
            script.send_signal(signal.SIGUSR1)
        assert script.wait() == code
    assert (tmp_path / "started").read_text().endswith("fit --config sirs out=runs/slurm-7 resume=auto\n")
    assert [path.read_text() for path in tmp_path.glob("requeued")] == ["requeue 7\n"] * requeued
