"""Starting the other ranks, and connecting to them.

Lightning would start them only once training begins, by running the whole script again. Here they are needed earlier,
also where nothing is trained, and the script may be a notebook or a loop over many runs.
"""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from app.common.environment import child_variables
from app.common.errors import RunFailed
from app.training.failures import LOST, RankLost, explaining_failures
from app.training.ranks import Ranks
from app.training.trainer import OwnEnvironment

# A dead process closes its connections, which ends any wait at once. These bound the wait for a silent machine.
STEP_TIMEOUT, WORK_TIMEOUT = timedelta(minutes=30), timedelta(days=1)
GRACE_SECONDS = 60  # for a rank to arrive, or to notice that another has died
PARTING_SECONDS = 5  # after an error: for the connections to close, and for the rank at fault to say why
# Gloo's threads need the interpreter's lock to drop their last tensors, and are joined when their group is freed.
# As its last owner, DDP would join them under that lock. If they outlived Python, they could abort the process.
_GLOO_GROUPS: list[object] = []
atexit.register(_GLOO_GROUPS.clear)


@contextmanager
def connected(trainer: Trainer, worker: list[str], order: str) -> Iterator[Ranks]:
    """Unless a launcher has started them, this machine's other ranks run `worker`, with the line `order` as input."""
    strategy = trainer.strategy
    if not isinstance(strategy, DDPStrategy):
        yield Ranks(device=strategy.root_device)
        return
    cluster, device = strategy.cluster_environment, strategy.root_device
    assert cluster is not None and strategy.accelerator is not None
    strategy.accelerator.setup_device(device)
    _GLOO_GROUPS.clear()
    with ExitStack() as stack:
        stack.push(lambda kind, error, traceback: _disconnect(failed=error is not None))
        if isinstance(cluster, OwnEnvironment) and "LOCAL_RANK" not in os.environ:
            stack.enter_context(_workers(cluster, trainer.num_devices, worker, order))
        with explaining_failures():
            _meet(cluster, device, trainer.world_size, trainer.global_rank)
            ranks = Ranks(trainer.global_rank, trainer.world_size, device)
            ranks.patient = distributed.new_group(backend="gloo", timeout=WORK_TIMEOUT)
            _GLOO_GROUPS.extend([ranks.patient, distributed.group.WORLD if device.type == "cpu" else None])
            stack.callback(setattr, ranks, "patient", None)
            yield ranks


def _meet(cluster: ClusterEnvironment, device: torch.device, count: int, rank: int) -> None:
    place = f"{cluster.main_address}:{cluster.main_port}"
    waiting = f"Note: rank {rank} is still waiting at {place} for all {count} ranks to start."
    reminder = threading.Timer(GRACE_SECONDS, lambda: print(waiting, file=sys.stderr, flush=True))
    reminder.daemon = True
    reminder.start()
    try:
        backend = distributed.get_default_backend_for_device(device)
        distributed.init_process_group(backend, f"tcp://{place}", STEP_TIMEOUT, count, rank)
    except distributed.DistError as error:
        if "NCCL" in str(error):
            raise
        raise RunFailed(
            f"The ranks could not meet at {place} ({str(error).splitlines()[0]}). Check MASTER_ADDR and MASTER_PORT."
        ) from error
    finally:
        reminder.cancel()


def _disconnect(failed: bool) -> None:
    """Under NCCL an orderly end waits for the other ranks, which after an error are waiting for this one."""
    if not distributed.is_initialized():
        return
    if not failed:
        return distributed.destroy_process_group()

    def abort() -> None:
        with suppress(Exception):  # the error that led here is the one to show
            distributed.distributed_c10d._abort_process_group()

    aborting = threading.Thread(target=abort, daemon=True)
    aborting.start()
    aborting.join(PARTING_SECONDS)


def read_order() -> str:
    """In a worker: its order. The worker ends as soon as its parent does, however that happens."""
    order = sys.stdin.readline()

    def outlive_nobody() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()
    return order


@contextmanager
def _workers(cluster: ClusterEnvironment, devices: int, command: list[str], order: str) -> Iterator[None]:
    threads, ended = torch.get_num_threads(), threading.Event()
    share = threads if "OMP_NUM_THREADS" in os.environ else max(1, threads // devices)
    shared = child_variables() | {"MASTER_PORT": str(cluster.main_port), "OMP_NUM_THREADS": str(share)}
    workers: list[subprocess.Popen[str]] = []

    def watch(worker: subprocess.Popen[str]) -> None:
        """A rank that waits in NCCL, or for a worker to connect, would not notice its death."""
        if worker.wait() and not ended.wait(GRACE_SECONDS):
            print(f"error: {LOST}{_if_killed([worker])}", file=sys.stderr, flush=True)
            os._exit(1)

    try:
        torch.set_num_threads(share)
        for rank in range(1, devices):
            # In a session of its own, so that Ctrl-C reaches only this process, which tells the others.
            variables = shared | {"LOCAL_RANK": str(rank)}
            worker = subprocess.Popen(command, stdin=subprocess.PIPE, env=variables, text=True, start_new_session=True)
            workers.append(worker)
            threading.Thread(target=watch, args=[worker], daemon=True).start()
        for worker in workers:
            print(order, file=worker.stdin, flush=True)
        yield
        ended.set()
        for worker in workers:
            worker.wait()
    except RankLost as error:
        for worker in workers:  # the one at fault may still be printing its error
            with suppress(subprocess.TimeoutExpired):
                worker.wait(PARTING_SECONDS / len(workers))
        error.args = (f"{error}{_if_killed(workers)}",)
        raise
    finally:
        ended.set()
        torch.set_num_threads(threads)
        for worker in workers:
            with worker:
                worker.kill()


def _if_killed(workers: list[subprocess.Popen[str]]) -> str:
    killed = any(worker.returncode == -9 for worker in workers)
    return "\nIt was ended by SIGKILL, which the system sends when memory runs out." if killed else ""
