"""Starting the other ranks, and connecting to them.

Lightning would start them only once training begins, by running the whole script again. Here they are needed earlier,
also where nothing is trained, and the script may be a notebook or a loop over many runs.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from app.errors import RunFailed
from app.training.ranks import LOST, Ranks, explaining_lost_ranks
from app.training.trainer import OwnEnvironment

# A dead process closes its connections, which ends any wait at once. These bound the wait for a silent machine.
STEP_TIMEOUT, WORK_TIMEOUT = timedelta(minutes=30), timedelta(days=1)
GRACE_SECONDS = 60
# Were DDP the group's last owner, freeing it would join gloo's threads under the interpreter's lock, which they need.
_LATEST_GROUP: list[object] = []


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
    _LATEST_GROUP.clear()
    with ExitStack() as stack:
        stack.callback(lambda: distributed.is_initialized() and distributed.destroy_process_group())
        if isinstance(cluster, OwnEnvironment) and "LOCAL_RANK" not in os.environ:
            stack.enter_context(_workers(cluster, trainer.num_devices, worker, order))
        try:
            distributed.init_process_group(
                distributed.get_default_backend_for_device(device),
                f"tcp://{cluster.main_address}:{cluster.main_port}",
                STEP_TIMEOUT,
                trainer.world_size,
                trainer.global_rank,
            )
        except distributed.DistError as error:
            raise RunFailed(
                f"The ranks could not meet at {cluster.main_address}:{cluster.main_port} "
                f"({str(error).splitlines()[0]}). Check MASTER_ADDR and MASTER_PORT."
            ) from error
        _LATEST_GROUP.append(distributed.group.WORLD)
        with explaining_lost_ranks():
            patient = distributed.new_group(backend="gloo", timeout=WORK_TIMEOUT)
            yield Ranks(trainer.global_rank, trainer.world_size, device, patient)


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
    shared = os.environ | {"MASTER_PORT": str(cluster.main_port), "OMP_NUM_THREADS": str(share)}
    workers: list[subprocess.Popen[str]] = []

    def watch(worker: subprocess.Popen[str]) -> None:
        """A rank that waits in NCCL, or for a worker to connect, would not notice its death."""
        if worker.wait() and not ended.wait(GRACE_SECONDS):
            print(f"error: {LOST}", file=sys.stderr, flush=True)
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
    finally:
        ended.set()
        torch.set_num_threads(threads)
        for worker in workers:
            with worker:
                worker.kill()
