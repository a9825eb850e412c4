"""GPU readiness with no GPU: the meta device under a strict check, and bf16. Tests marked gpu need CUDA."""

import json
import traceback
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import app
from app import fit, seeding
from app.config.load import load_config
from app.inference.guide import compute_guide
from app.inference.options import METHODS
from app.model.paths import log_density, sample_paths
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from tests.fire_helpers import TINY_UTAE
from tests.helpers import SIGMAS, generator
from tests.processes import FIRE, KINDS, SIRS, stored

APP = Path(app.__file__).parent
SAMPLING = [method for method in METHODS if method != "exact"]  # the exact solver picks its terms on the host
TRANSFORMER = ["network={encoder: transformer, layers: 1, heads: 2}", "inference={guide: false, proposal: euler}"]
UTAE = [f"fire.model={json.dumps({'networks': 'utae', 'start': 'prior', 'forecast_weight': 0, **TINY_UTAE})}"]
aten = torch.ops.aten


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would refuse or wait for. The training module alone may read, between optimizer steps."""

    def __init__(self, source):
        super().__init__()
        self.source, self.draws = source, 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        to_host = operation is aten._to_copy.default and options.get("device") == torch.device("cpu")
        if (to_host or operation is aten._local_scalar_dense.default) and tensors[0].is_meta:
            frames = [frame for frame in traceback.extract_stack() if APP in Path(frame.filename).parents]
            callers = [Path(frame.filename).parent.name for frame in frames if frame.name != "values"]
            assert callers[-1:] == ["training"], "a read on the host"
            return torch.ones(tensors[0].shape, dtype=tensors[0].dtype) if to_host else True
        if operation is not aten._to_copy.default:
            assert len({tensor.device for tensor in tensors if tensor.dim() or tensor.is_meta}) <= 1, "mixed devices"
        result = operation(*arguments, **options)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            given = options.get("generator")
            assert result.is_meta and given and given.initial_seed() == self.source.initial_seed(), "a stray draw"
            self.draws += 1
        return result


def module_of(arguments, *settings):
    config = load_config(arguments[1], [*arguments[2:], *settings])
    return make_plan(config, "fit", Path("unused"), None, Ranks()).module


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda values: values @ torch.ones(2), "mixed devices"),
        (lambda values: bool(values.sum()), "a read on the host"),
        (lambda values: values.tolist(), "a read on the host"),
        (lambda values: torch.rand_like(values), "a stray draw"),
    ],
)
def test_the_check_catches_each_fault(fault, message):
    with pytest.raises(AssertionError, match=message), OneDevice(generator()):
        fault(torch.ones(2, device="meta"))


@pytest.mark.parametrize(
    ("kind", "method", "settings"),
    [
        *((kind, method, []) for kind in KINDS for method in SAMPLING),
        ("graph", "twistnet-kl", TRANSFORMER),
        ("fire", "twistnet-kl", [*UTAE, "inference.guide=false"]),
    ],
)
def test_smc_sleep_and_wake_run_on_the_meta_device(kind, method, settings):
    short = ["data={visits: 1, end: 1}"] if kind == "graph" else []
    steps = "training={sleep: {reuse: 1, times: 2}, wake: {reuse: 1}}"
    inference = f"inference={{method: {method}, sweeps: 0, step: 1, guide_iterations: 2}}"
    module = module_of(KINDS[kind], *short, steps, inference, *settings).to("meta")
    optimizers, source, schedule = module.configure_optimizers(), generator(7), module.schedule
    module.optimizers, module.manual_backward = lambda: optimizers, lambda loss: loss.backward()
    with OneDevice(source) as check:
        # The last batch is a wake batch under a lagged proposal. It runs the whole SMC loop.
        for iteration in [0] * bool(schedule.warmup) + [len(schedule) - 1]:
            task = schedule.task(iteration)
            figures = (module.sleep if task.asleep else module.wake)(module.study.train[:2], task, source)
            assert all(value.is_meta for value in figures.values())
    assert all(optimizer.state for optimizer in optimizers) and (check.draws or method == "mean-field")


def test_a_generator_is_made_on_the_device_that_asks(monkeypatch):
    asked, on_cpu = [], torch.Generator()
    monkeypatch.setattr(torch, "Generator", lambda device: asked.append(device) or on_cpu)
    seeding.make_generator(torch.device("cuda:1"), 0)
    assert asked == [torch.device("cuda:1")]


@pytest.mark.parametrize(
    "arguments",
    [
        SIRS,
        [*SIRS, "inference.method=nasx"],
        [*SIRS, "inference.method=tag-dre"],
        [*SIRS, *TRANSFORMER],
        FIRE,
        [*FIRE, *UTAE, "inference.method=nasmc"],
    ],
    ids=["twistnet", "nasx", "tag", "transformer", "fire", "utae"],
)
def test_bf16_runs_the_networks_in_half_and_keeps_weights_and_likelihoods_full(arguments, tmp_path, monkeypatch):
    products, losses, backward = set(), set(), torch.Tensor.backward

    hook = torch.nn.modules.module.register_module_forward_hook(
        lambda module, inputs, output: products.update(getattr(leaf, "dtype", None) for leaf in tree_leaves(output))
    )
    monkeypatch.setattr(
        torch.Tensor, "backward", lambda loss, *a, **k: losses.add(loss.dtype) or backward(loss, *a, **k)
    )
    with hook:
        short = "training={rounds: 1, warmup: 0, sleep: {batches: 1}, wake: {batches: 1}}"
        assert fit.main([*arguments, short, "trainer.precision=bf16-mixed", f"out={tmp_path}"]) == 0
    checkpoint, full = stored(tmp_path), {torch.float32, torch.float64}
    assert torch.bfloat16 in products and losses and losses <= full
    assert {weight.dtype for weight in checkpoint["state_dict"].values()} <= full
    assert checkpoint["counters"]["skipped_steps"] == 0


def test_bf16_does_not_touch_a_declared_models_likelihood(tmp_path):
    for precision in ("32-true", "bf16-mixed"):
        settings = "inference.method=guided", f"trainer.precision={precision}", f"out={tmp_path / precision}"
        assert fit.main([*SIRS, *settings]) == 0
    assert stored(tmp_path / "32-true")["parameters"] == stored(tmp_path / "bf16-mixed")["parameters"]


needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
GPU = "cuda"


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("kind", KINDS)
def test_cuda_and_cpu_agree_on_densities_gradients_and_the_guide(kind, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    module, found = module_of(KINDS[kind]), []
    paths = sample_paths(module.model, module.model.batch(module.study.train, 0.5), 3, generator())
    for device in ("cpu", GPU):
        model = deepcopy(module.model).to(device)
        batch = module.model.batch(module.study.train, 0.5, reports=True)
        density = log_density(model, batch, paths.to(device))
        gradients = torch.autograd.grad(density.sum(), list(model.parameters()), materialize_grads=True)
        found.append([density, *gradients, compute_guide(model, batch, 3, compiled=False).marginals])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3, check_device=False)


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("method", [method for method in SAMPLING if method != "mean-field"])
def test_cuda_and_cpu_estimate_the_same_likelihood(method):
    """The estimate is unbiased on both, so the means differ by noise alone."""
    module, estimates = module_of(SIRS, f"inference={{method: {method}, particles: 200, batch_nodes: null}}"), []
    for seed, device in enumerate(("cpu", GPU)):
        module.to(device)
        found = module.method.solve(module.model, module.study.train[:1] * 200, seeding.make_generator(device, seed))
        estimates.append(np.exp([each.log_likelihood for each in found]))
    error = np.sqrt(sum(values.var() / len(values) for values in estimates))
    assert abs(estimates[0].mean() - estimates[1].mean()) <= SIGMAS * error


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_on_cuda_goes_on_on_the_cpu(kind, precision, tmp_path):
    arguments = [*KINDS[kind], f"trainer.precision={precision}", f"out={tmp_path}"]
    assert fit.main([*arguments, f"trainer.accelerator={GPU}", "training.rounds=1"]) == 0
    assert fit.main([*arguments, "resume=true"]) == 0 and stored(tmp_path)["counters"]["skipped_steps"] == 0
