"""Running the real commands in processes of their own, which a fork server spares the seconds of importing torch."""

import multiprocessing
import os
import socket
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from app.__main__ import main
from app.runs.folder import CHECKPOINT
from app.training.wake_sleep import WakeSleep
from tests.helpers.commands import TRAINING_ALONE

PATIENCE = 120  # seconds; it only turns a hang into a failure
COMMON = ["wandb.mode=disabled", "trainer={accelerator: cpu, enable_progress_bar: false}"]
# Iterations 0-1 are the warm-up. Each round then has two of sleep and two of wake: 2-5 and 6-9.
SCHEDULE = (
    "training={rounds: 2, warmup: 2, evaluate_every: 2, sleep: {batches: 2, reuse: 2, batch_size: 2}, "
    "wake: {batches: 2, reuse: 2, batch_size: 2}}"
)
GRAPHS = ["--config", "sirs", "output.every=0.5", TRAINING_ALONE, *COMMON]
SIRS = [
    *GRAPHS,
    "data={num_nodes: 4, degree: 2, train_series: 5, test_series: 3, visits: 3, end: 2}",
    "inference={particles: 8, step: 0.25, batch_nodes: 4, effort: 0.002}",
    "network.width=8",
    SCHEDULE,
]
# The default for a user's own tables: no key of `training` is set.
NEWTON = [
    *GRAPHS,
    "data={num_nodes: 4, degree: 2, train_series: 30, test_series: 1, visits: 3, end: 2}",
    "inference={method: guided, effort: 0.01, batch_nodes: 64}",
    "model.fixed=[alpha0, gamma]",
]
PRIORS = [
    *NEWTON,
    "data.train_series=6",
    "model.priors={alpha1: {interval: [0.1, 3]}, beta: {interval: [0.1, 3]}}",
    "training.rounds=4",
]
LIGHT = [
    "inference={method: twistnet-kl, step: 0.5, particles: 4, guide_iterations: 1}",
    "network={width: 8, table_width: 4}",
    "training.sleep={batches: 1, batch_size: 2, reuse: 3, times: 3}",
    "training.wake={batch_size: 4, times: 4, particles: 2, learning_rate: 0.02, decay_after: 150, betas: [0.9, 0.99]}",
]
FIRE = [  # the paper's model, with light networks
    *("--config", "wildfire", "data.fire={crop: 8, days: 3, simulated_fires: 8, test_share: 0.375}"),
    "fire={pictures: 0, runs: 2}",
    "output.report=false",
    *(*LIGHT, "inference={particles: 2, guide_iterations: 2, batch_nodes: 64}", SCHEDULE, *COMMON),
]
SPREAD = [*FIRE[:3], "fire.pictures=0", "output={report: false, effort: 0.02}", "training.rounds=6", *COMMON]
KINDS = {"graph": SIRS, "fire": FIRE}
FITS = KINDS | {"newton": NEWTON, "priors": PRIORS, "spread": SPREAD}
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.helpers.preload"])


@dataclass
class Ended:
    code: int
    output: str


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def as_torchrun(rank):
    counts = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "TORCHELASTIC_RUN_ID": "test"}
    return counts | {"RANK": str(rank), "LOCAL_RANK": str(rank)}


def launch(arguments, ranks=1, before=None, launcher=as_torchrun):
    """Run `latent-ips ARGUMENTS` on each rank, after `before(rank)` in that rank's process."""
    shared = LOOPBACK | {"MASTER_PORT": free_port()}
    with tempfile.TemporaryDirectory() as scratch:
        logs = [Path(scratch, str(rank)) for rank in range(ranks)]
        variables = [shared | launcher(rank) if ranks > 1 else {} for rank in range(ranks)]
        processes = [
            _context.Process(target=_command, args=(arguments, rank, variables[rank], logs[rank], before))
            for rank in range(ranks)
        ]
        try:
            for process in processes:
                process.start()
            for process in processes:
                process.join(PATIENCE)
                assert process.exitcode is not None, "a rank hangs"
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
        return [Ended(process.exitcode, log.read_text()) for process, log in zip(processes, logs, strict=True)]


def succeed(arguments, ranks=1, **options):
    ended = launch(arguments, ranks, **options)
    assert [each.code for each in ended] == [0] * ranks, "\n".join(each.output for each in ended)
    return ended


def _command(arguments, rank, variables, log, before):
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(descriptor, 1), os.dup2(descriptor, 2)
    os.environ.update(variables)
    torch.set_num_threads(1)
    if before is not None:
        before(rank)
    sys.exit(main(arguments))


def at_iteration(iteration, action, patch=setattr):
    """Call `action(module)` within that batch, once its steps are taken and before anything is logged or saved."""
    step = WakeSleep.training_step

    def training_step(module, batch):
        outputs = step(module, batch)
        if batch[0].iteration == iteration:
            action(module)
        return outputs

    patch(WakeSleep, "training_step", training_step)


def send_signal(number, iteration, victim, rank):
    if rank == victim:
        at_iteration(iteration, lambda module: os.kill(os.getpid(), number))


def stored(out):
    return torch.load(out / CHECKPOINT, weights_only=True)


def assert_same_run(out, reference):
    """Bit for bit: weights, optimizers, results, and every logged figure that is no timing."""
    ours, theirs = stored(out), stored(reference)
    assert ours["counters"] == theirs["counters"]
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], rtol=0, atol=0)
    for optimizers in zip(ours["optimizer_states"], theirs["optimizer_states"], strict=True):
        torch.testing.assert_close(*(each["state"] for each in optimizers), rtol=0, atol=0)
    for name in ("parameters.csv", "marginals.csv"):
        assert (out / name).read_text() == (reference / name).read_text()
    histories = [pd.read_csv(folder / "history.csv") for folder in (out, reference)]
    assert not histories[0].duplicated(["iteration", "name"]).any()
    pd.testing.assert_frame_equal(*(rows[~rows["name"].str.contains("second")] for rows in histories))
