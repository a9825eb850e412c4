"""Whether a run is worth a GPU. Networks take it. No GPU has been timed, so the rest go by a count of operations."""

import torch

from app.common.errors import InputError
from app.inference.auto import Auto
from app.inference.smc.gridded import GridMethod
from app.model.study import count_nodes
from app.model.weights import free_weights
from app.runs.plan import Plan
from datamodules.base import NODES

# A step of SMC on a GPU, whatever its size: the operations were counted on benchmarks/stand_in.py.
STEP_OPERATIONS = 90
OPERATION_SECONDS = 7.5e-6
# On one core: for a node of one particle in one step, and for each weight that a network applies to it.
SITE_SECONDS = 2e-8
WEIGHT_SECONDS = 5e-11
MOST_THREADS = 8  # that work of this size can use


def why_not_gpu(plan: Plan) -> str | None:
    """Why a run that may choose should leave its GPU unused. If that was asked for, it checks the memory instead."""
    module = plan.module
    study = plan.problem.study
    trainer = plan.config.trainer
    method = module.method
    asked = trainer.get("accelerator", "auto") != "auto" or "devices" in trainer or module.ranks.count > 1
    if isinstance(method, Auto) and not module.model.contact_rates and method.divide(module.model, study.train)[1]:
        method = method.sampler  # a module's sweeps are in torch
    if not isinstance(method, GridMethod):
        asked |= plan.config.data.is_fire and plan.config.fire.model.networks == "utae"
        return None if asked else "this method does most of its work on the CPU"
    try:
        method.check_memory(module.model, study.groups, module.ranks.device)
    except InputError:
        if asked:
            raise
        return "its messages along the links would pass inference.memory there"
    if (
        asked
        or (not method.guided and free_weights(method))
        or (module.model.has_network and not module.model.contact_rates)
    ):
        return None  # a neural config
    nodes = min(count_nodes(study.train), NODES["wake"]) if len(module.schedule) else count_nodes(study.test)
    nodes = max(nodes, *(len(group.nodes) for group in study.groups))
    in_rates, in_twist = (sum(map(torch.numel, free_weights(part))) for part in (module.model.rates, method))
    per_node = method.particles * (SITE_SECONDS + in_rates * WEIGHT_SECONDS) + in_twist * WEIGHT_SECONDS
    step_on_cpu = nodes * per_node / min(torch.get_num_threads(), MOST_THREADS)
    if step_on_cpu > STEP_OPERATIONS * OPERATION_SECONDS:
        return None
    return "each operation would be too small to pay for its launch"


def describe(device: torch.device, ranks: int) -> str:
    threads = torch.get_num_threads()
    name = f"the CPU, with {threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else "the GPU"
    name += f" {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return name + (f", for the first of {ranks} ranks" if ranks > 1 else "")
