"""A GPU beside the CPU: the same numbers where nothing is random, the same means where something is, and timings."""

import io
import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from app.common.errors import InputError
from app.common.files import write_atomically
from app.common.seeding import make_generator
from app.config.schema import Config
from app.inference.smc.gridded import GridMethod
from app.inference.smc.guide import compute_guide
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.paths import log_density, sample_paths
from app.model.study import Group
from app.model.weights import free_weights
from app.runs.device import describe
from app.runs.plan import make_plan
from app.runs.run import run
from app.training.ranks import Ranks
from app.training.trainer import make_trainer

TOLERANCE, GUIDED_TOLERANCE = 1e-3, 5e-2  # relative; each device stops the guide's iteration at its own point
REPEATS, SIGMAS = 32, 4.5  # a false alarm about once in 30,000 comparisons
CPU = torch.device("cpu")


def check_gpu(configs: dict[str, Config], out: Path) -> bool:
    """`out` is written anew after each config, so a run that is cut short leaves what it has."""
    gpu = make_trainer({"accelerator": "gpu"}).strategy.root_device
    agreed = True
    found: dict[str, Any] = {"torch": torch.__version__, "gpu": describe(gpu, 1), "cpu": describe(CPU, 1)}
    print(f"torch {torch.__version__}: {describe(gpu, 1)}, against {describe(CPU, 1)}.")
    for name, config in configs.items():
        print(f"\n{name}")
        figures = found[name] = {}
        for what, difference, limit in _differences(deepcopy(config), gpu):
            figures[what] = float(f"{difference:.3g}")
            agreed &= (within := bool(difference <= limit))
            print(f"  {what:48}{difference:9.2g}, limit {limit:<6g} {'ok' if within else 'DIFFERS'}", flush=True)
        here, there = (_timed(config, accelerator) for accelerator in ("cpu", "gpu"))
        for part in ("training", "inference"):
            ours = here[f"{part}_seconds"]
            theirs = there[f"{part}_seconds"]
            figures[f"{part} seconds"] = {"cpu": round(ours, 3), "gpu": round(theirs, 3)}
            print(f"  {part:10}CPU {ours:7.2f} s   GPU {theirs:7.2f} s   CPU / GPU {ours / theirs:.2g}", flush=True)
        if (skipped := there.get("skipped_steps", 0)) > here.get("skipped_steps", 0):
            agreed = False
            print(f"  DIFFERS: {skipped:g} training steps on the GPU were not finite.")
        write_atomically(out, json.dumps(found | {"agreed": agreed}, indent=1).encode())
    print("\nThe GPU agrees with the CPU." if agreed else "\nThe GPU DIFFERS from the CPU. Do not rely on its results.")
    return agreed


def _differences(config: Config, gpu: torch.device) -> Iterator[tuple[str, float, float]]:
    plan = make_plan(config, "fit", Path(), None, Ranks())
    module = plan.module
    if config.data.is_fire and config.inference.method == "auto":
        yield from _fuel_differences(module.model.network, module.method, gpu)
        return
    if not isinstance(module.method, GridMethod):
        raise InputError(
            f"inference.method={config.inference.method} works on the CPU, so there is nothing to compare."
        )
    model = module.model
    method = module.method.sampler().without_sweeps()
    noise = make_generator(CPU, 0)
    _shake(method, noise)
    groups = sorted(plan.problem.study.train, key=lambda group: -len(group.nodes))[:2]
    step = method.step(model, groups)
    paths = sample_paths(model, model.batch(groups, step), 2, noise)
    pairs = [(deepcopy(model).to(device), deepcopy(method).to(device)) for device in (CPU, gpu)]
    # TF32 keeps three digits, which suits training but would hide a fault here.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        here, there = (_fixed_numbers(*pair, groups, step, paths) for pair in pairs)
    for name, ours in here.items():
        error = (there[name].cpu() - ours).norm() / ours.norm().clamp(min=1e-30)
        yield name, error.item(), GUIDED_TOLERANCE if method.guided and "twist" in name else TOLERANCE
    first, second = (
        np.array(
            [each.log_likelihood for each in own.solve(moved, groups[:1] * REPEATS, make_generator(moved.device, seed))]
        )
        for seed, (moved, own) in enumerate(pairs, 1)
    )
    spread = math.sqrt((first.var(ddof=1) + second.var(ddof=1)) / REPEATS) + 1e-5 * abs(first.mean())
    yield "mean log-likelihood of SMC, in standard errors", abs(first.mean() - second.mean()) / spread, SIGMAS


def _fuel_differences(network: Any, method: Any, gpu: torch.device) -> Iterator[tuple[str, float, float]]:
    """A fire's chains run on the CPU, so only its network is compared."""
    _shake(network, make_generator(CPU, 0))
    fire = method.fires[0]
    cells = np.arange(np.prod(fire.shape))
    found = []
    for own in (deepcopy(network).to(device) for device in (CPU, gpu)):
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
            values = own(fire, cells % 3, cells)
            found.append([each.detach().cpu() for each in (values, _gradient(values.square(), own))])
    for name, ours, theirs in zip(("log fuel", "its gradient"), *found, strict=True):
        yield name, float((theirs - ours).norm() / ours.norm().clamp(min=1e-30)), TOLERANCE


@torch.no_grad()
def _shake(module: torch.nn.Module, noise: torch.Generator) -> None:
    """Many weights start at 0, which would hide the layers before them."""
    for weight in free_weights(module):
        weight.add_(0.01 * torch.randn(weight.shape, generator=noise))


def _fixed_numbers(model: Model, method: SMC, groups: list[Group], step: float, paths: Tensor) -> dict[str, Tensor]:
    batch = model.batch(groups, step)
    paths = paths.to(model.device)
    density = log_density(model, batch, paths).nan_to_num(neginf=0.0)
    found = {"path density": density, "its gradient": _gradient(density, model)}
    if method.guided:
        found["guide"] = compute_guide(model, batch, 3, compiled=False).marginals
    if method.twist is not None and free_weights(method):
        joint = method.twist.look_ahead(model, batch).joint
        states = paths[:, 1:2].long()
        assert joint is not None  # every config's networks make one
        scores = joint.log_scores(states, slice(1, 2))
        value = joint.log_value(states, slice(1, 2))
        both = scores.flatten() if value is None else torch.cat([scores.flatten(), value.flatten()])
        found |= {"twist and scores": both, "gradient of the twist and scores": _gradient(both.square(), method)}
    return {name: values.detach() for name, values in found.items()}


def _gradient(values: Tensor, module: torch.nn.Module) -> Tensor:
    slopes = torch.autograd.grad(values.sum(), free_weights(module), materialize_grads=True)
    return torch.cat([slope.flatten() for slope in slopes])


def _timed(config: Config, accelerator: str) -> dict[str, float]:
    """The second of two runs, for the first compiles kernels."""
    config = deepcopy(config)
    config.trainer |= {"accelerator": accelerator, "enable_progress_bar": False}
    config.output = replace(config.output, intervals=False, likelihood_error=False, samples=0, report=False)
    config.wandb.mode = "disabled"
    config.training.evaluate_every = 0
    config.fire.runs = 1
    config.fire.pictures = 0
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        for name in ("first", "second"):
            folder = run(replace(deepcopy(config), out=str(Path(scratch, name))), "fit", Path(scratch, name))
        return json.loads((folder / "metrics.json").read_text())
