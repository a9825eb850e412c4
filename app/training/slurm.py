"""The tasks that srun started, as ranks.

Lightning's SLURMEnvironment goes by the job: it ignores srun in a job named `interactive` or `bash`, waits for tasks
that a batch script never started, and needs --ntasks-per-node and every GPU in sight. This one goes by the job's step.
"""

import os
import re
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment

from app.common.errors import InputError

SPECIAL_STEPS = 0xFFFFFFF0  # from here on, an id is a batch script's, an ssh session's or salloc's own shell's


@dataclass
class SrunEnvironment(ClusterEnvironment):
    """To Lightning each task is a node with one device, so machines may differ in their tasks and what these see."""

    rank: int
    tasks_by_node: list[int]
    node: int
    place: int  # among the tasks of its node

    @staticmethod
    def detect() -> bool:
        step = os.environ.get("SLURM_STEP_ID", "")
        return step.isdigit() and int(step) < SPECIAL_STEPS and _tasks() > 1 and not _in_a_terminal_of_srun()

    @classmethod
    def read(cls) -> "SrunEnvironment":
        variables = os.environ
        tasks = _tasks()
        try:
            counts = []
            for part in variables.get("SLURM_STEP_TASKS_PER_NODE", "").split(","):  # such as 4(x2),3
                if found := re.fullmatch(r"(\d+)(?:\(x(\d+)\))?", part):
                    counts += [int(found[1])] * int(found[2] or 1)
            if sum(counts) != tasks:
                nodes = int(variables.get("SLURM_STEP_NUM_NODES") or variables.get("SLURM_NNODES") or 1)
                counts = [-(-tasks // nodes)] * nodes
            rank = int(variables["SLURM_PROCID"])
            place = int(variables["SLURM_LOCALID"])
            return cls(rank, counts, int(variables.get("SLURM_NODEID", 0)), place)
        except KeyError as error:
            raise InputError(f"srun started {tasks} tasks, but this one lacks the variable {error.args[0]}.") from error

    def settings(self, options: dict[str, Any], accelerator: str) -> dict[str, Any]:
        """The Trainer's devices and nodes. The user's, if given, must agree with what srun started."""
        devices = options.get("devices", "auto")
        here = self.tasks_by_node[self.node]
        nodes = len(self.tasks_by_node)
        if isinstance(devices, str) and "," in devices:
            devices = [int(index) for index in devices.split(",") if index.strip()]
        count = len(devices) if isinstance(devices, list) else here if str(devices) in ("auto", "-1") else int(devices)
        for key, given, started in (("devices", count, here), ("num_nodes", options.get("num_nodes", nodes), nodes)):
            if given != started and not (key == "devices" and devices == 1):  # one for each task is what it gets
                raise InputError(f"trainer.{key} is {given}, but the launcher started {started}. Leave it out.")
        if accelerator == "cpu":
            return {"devices": 1, "num_nodes": self.world_size()}
        index = devices[self.place] if isinstance(devices, list) else self._own_gpu(here)
        return {"devices": [index], "num_nodes": self.world_size()}

    def _own_gpu(self, tasks_here: int) -> int:
        seen = torch.cuda.device_count()
        per_task = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
        if seen < tasks_here and seen != 1 and not per_task:
            raise InputError(
                f"srun started {tasks_here} tasks on a machine with {seen} GPUs. Start one task for each GPU, "
                f"as with --ntasks-per-node={seen} --gpus-per-node={seen}."
            )
        if seen >= tasks_here:
            return self.place
        # NCCL's direct routes fail between GPUs that SLURM hides from each other. Its network route does not.
        os.environ.setdefault("NCCL_P2P_DISABLE", "1")
        os.environ.setdefault("NCCL_SHM_DISABLE", "1")
        return 0

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        first = SLURMEnvironment.resolve_root_node_address(nodes) if nodes and len(self.tasks_by_node) > 1 else None
        return os.environ.get("MASTER_ADDR") or first or "127.0.0.1"

    @property
    def main_port(self) -> int:
        """Jobs that share a machine get different ports, and so do the steps of one job."""
        job = int(os.environ.get("SLURM_JOB_ID", 0))
        step = int(os.environ["SLURM_STEP_ID"])
        return int(os.environ.get("MASTER_PORT") or 15000 + (job + 1009 * step) % 10000)

    def world_size(self) -> int:
        return _tasks()

    def global_rank(self) -> int:
        return self.rank

    node_rank = global_rank

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        """srun has decided."""

    set_global_rank = set_world_size  # type: ignore[assignment]


def unused_tasks() -> int:
    """In a batch script, outside srun: how many tasks the job has beside this one."""
    return 0 if "SLURM_STEP_ID" in os.environ else max(_tasks() - 1, 0)


def _tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)


def _in_a_terminal_of_srun() -> bool:
    """Under `srun --pty bash` only one task runs what is typed. A later srun inherits the variable, but no terminal."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True
