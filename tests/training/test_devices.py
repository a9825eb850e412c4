"""GPU readiness with no GPU: whole fits on a stand-in device, and bf16. Tests marked gpu need CUDA."""

import json
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from app import fit, gpu, infer
from app.common import seeding
from app.common.errors import InputError
from app.config.inference import METHODS
from app.config.load import load_config
from app.inference.smc.guide import Guide, compute_guide
from app.inference.smc.history import History
from app.inference.smc.method import SMC
from app.model import graph
from app.model.paths import log_density, sample_paths
from app.model.study import Links
from app.runs import gpu_check
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from benchmarks.stand_in import DEVICE, stand_in
from tests.helpers.fires import TINY_UTAE
from tests.helpers.models import SIGMAS, design, generator, observe, sirs
from tests.helpers.processes import COMMON, FIRE, KINDS, SIRS, SPREAD, stored

SAMPLING = [method for method in METHODS if method not in ("auto", "exact")]  # these two decide on the host
TRANSFORMER = ["network={encoder: transformer, layers: 1, heads: 2}", "inference={guide: false, proposal: euler}"]
UTAE = [f"fire.model={json.dumps({'networks': 'utae', 'start': 'prior', **TINY_UTAE})}"]
FORCED, BARE = (
    "trainer.accelerator=gpu",
    "output={intervals: false, likelihood_error: false, samples: 0, report: false}",
)
SHORT = "training={rounds: 1, warmup: 0, sleep: {batches: 1, reuse: 1, times: 1}, wake: {batches: 2, reuse: 1}}"
BRIEF = {
    "graph": [SHORT, BARE, "data={visits: 1, end: 1, test_series: 1}", "inference={step: 0.5, guide_iterations: 2}"],
    "fire": [SHORT, BARE, "data.fire={days: 3, simulated_fires: 3}", "fire.runs=1", "inference.step=1"],
}


def module_of(arguments, *settings):
    config = load_config(arguments[1], [*arguments[2:], *settings])
    return make_plan(config, "fit", Path("unused"), None, Ranks()).module


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda values: values @ torch.ones(2), "same device"),
        (lambda values: torch.ones(()).add_(values[0]), "same device"),
        (lambda values: values.numpy(), "cannot be read"),
        (lambda values: torch.rand(2, device=DEVICE, generator=generator()), "another device"),
        (lambda values: torch.rand(2, generator=seeding.make_generator(DEVICE, 0)), "another device"),
    ],
)
def test_the_stand_in_refuses_what_cuda_would(fault, message):
    with stand_in(), pytest.raises((RuntimeError, TypeError), match=message):
        fault(torch.ones(2, device=DEVICE))


def test_the_stand_in_counts_kernels_transfers_and_reads():
    with stand_in() as device:
        values = torch.tensor([1.0, 2.0], device=DEVICE)
        assert (values[None] * 2).sum().item() == 6 and values.tolist() == [1, 2]
    assert device.counts == {"kernels": 2, "transfers": 2, "reads": 1}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("graph", ["output={intervals: true, samples: 1, effort: 0.05}"]),
        *(("graph", [f"inference.method={method}"]) for method in ("tag-dre", "nasx", "bpf", "mean-field")),
        ("graph", [*TRANSFORMER, "inference.prior=euler", "training={own_times: true, wake: {times: 1}}"]),
        ("fire", []),
        ("fire", [*UTAE, "inference.guide=false", "training.own_times=true"]),
    ],
)
def test_a_whole_fit_runs_on_the_stand_in_and_its_steps_of_smc_never_wait(kind, settings, tmp_path):
    with stand_in(by_place=True) as device:
        assert fit.main([*KINDS[kind], *BRIEF[kind], *settings, FORCED, f"out={tmp_path}"]) == 0
    saved = stored(tmp_path)
    assert saved["run"]["device"] == "the GPU" and saved["counters"]["skipped_steps"] == 0
    assert all(weight.device.type == "cpu" and weight.isfinite().all() for weight in saved["state_dict"].values())
    assert device.counts["kernels"] > 1000
    assert not [place for kind, place in device.places if kind != "kernels" and "run_smc/_resample" in place]
    assert not [place for kind, place in device.places if kind == "reads" and "run_smc" in place]


def test_the_check_of_a_gpu_compares_and_trains_a_fires_network(tmp_path):
    with stand_in() as device:
        settings = [*SPREAD[2:], *UTAE, "training.rounds=1", "data.fire={simulated_fires: 2, days: 2}"]
        assert gpu.main(["--config", "wildfire", "--out", str(tmp_path / "gpu.json"), *settings]) == 0
    assert device.counts["kernels"] > 1000 and "log fuel" in json.loads((tmp_path / "gpu.json").read_text())["wildfire"]


@pytest.mark.parametrize("method", ["exact", "guided"])
def test_a_search_on_the_stand_in_ends_where_it_does_on_the_cpu(method, tmp_path):
    data = "data={num_nodes: 2, degree: 1, train_series: 20, test_series: 1, visits: 2, end: 2}"
    arguments = ["--config", "sirs", data, f"inference={{method: {method}, effort: 0.02, guide_iterations: 2}}"]
    arguments += ["model.fixed=[alpha0, alpha1, gamma]", BARE, *COMMON]
    assert fit.main([*arguments, f"out={tmp_path / 'cpu'}"]) == 0
    with stand_in():
        assert fit.main([*arguments, FORCED, f"out={tmp_path / 'gpu'}"]) == 0
    assert stored(tmp_path / "gpu")["parameters"] == pytest.approx(stored(tmp_path / "cpu")["parameters"], rel=1e-4)


def test_a_small_job_leaves_the_gpu_unused_and_a_large_one_takes_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("app.runs.device.MOST_THREADS", 1)
    settings = ["data={num_nodes: 4, degree: 2, test_series: 1, visits: 1, end: 1}", "inference.method=bpf", BARE]
    with stand_in() as device:
        for name, more in (("lone", []), ("guided", ["inference.method=guided"])):
            assert infer.main(["--config", "sirs", *settings, *more, COMMON[0], f"out={tmp_path / name}"]) == 0
            printed = capsys.readouterr()
            assert "GPU is left unused" in printed.err and "The run used the CPU" in printed.out and not device.total
        assert (
            infer.main(["--config", "sirs", *settings, "inference.particles=10000", f"out={tmp_path / 'large'}"]) == 0
        )
        assert "The run used the GPU" in capsys.readouterr().out and device.total
        neural = ["inference.method=nasmc", "training.warmup=1", COMMON[0], f"out={tmp_path / 'neural'}"]
        assert infer.main(["--config", "sirs", *settings, *neural]) == 0
    assert "The run used the GPU" in capsys.readouterr().out


def test_a_gpus_memory_counts_links_and_steps():
    index = np.stack([np.arange(5000).repeat(400), np.tile(np.arange(400), 5000)])
    plain = replace(design(nodes=5000, visits=(10.0,), edges=[]), edge_index=index, edge_weight=np.ones(2_000_000))
    layered = replace(plain, links=Links(index, {"home": plain.edge_weight}))
    method = SMC(Guide(), step=0.05, sweeps=0, memory=2)
    method.check_memory(sirs(), [layered], torch.device("cpu"))
    method.check_memory(sirs(), [plain], DEVICE)
    with pytest.raises(InputError, match=r"4\.\d GiB.*2,000,000 links"):
        method.check_memory(sirs(), [layered], DEVICE)


def test_plain_contacts_store_no_message_on_a_gpu_and_others_do():
    plain = design(nodes=12, edges=[(a, b, 0.1) for a in range(12) for b in range(a)])
    for group in (plain, replace(plain, links=Links(plain.edge_index, {"home": plain.edge_weight}))):
        with stand_in() as device:
            model = sirs().to(DEVICE)
            batch = model.batch([group], 0.2)
            paths = torch.zeros(12, batch.num_steps + 1, 16, dtype=torch.int8, device=DEVICE)
            log_density(model, batch, paths).sum().backward()
        assert (device.largest == 132 * batch.num_steps * 16) == (group is not plain)


def test_lineages_on_the_stand_in_are_the_cpus():
    model, groups = sirs(), [observe(sirs(), design(nodes=size)) for size in (3, 2)]
    history = SMC(resample_below=1).sample(model, model.batch(groups, 0.15), generator(), 6)
    with stand_in():
        moved = History(deepcopy(model).to(DEVICE).batch(groups, 0.15), 6)
        moved.states, moved.ancestors = history.states.to(DEVICE), history.ancestors.to(DEVICE)
        assert torch.equal(moved.paths().cpu(), history.paths())


def test_the_gpu_check_passes_the_stand_in_and_catches_a_wrong_sum(monkeypatch, capsys, tmp_path):
    arguments = [*SIRS, *BRIEF["graph"], "inference.batch_nodes=null", f"--out={tmp_path / 'gpu.json'}"]
    with stand_in():
        assert gpu.main(arguments) == 0
        assert "CPU / GPU" in capsys.readouterr().out and '"agreed": true' in (tmp_path / "gpu.json").read_text()
        product = graph.Graph.incoming
        monkeypatch.setattr(graph.Graph, "incoming", lambda own, x: product(own, x) * (1 if x.is_cpu else 1.01))
        monkeypatch.setattr(gpu_check, "_timed", lambda *_: {"training_seconds": 1, "inference_seconds": 1})
        assert gpu.main(arguments) == 1 and "DIFFERS" in capsys.readouterr().out


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_the_gpu_check_says_when_there_is_none(capsys):
    assert gpu.main([]) == 2 and "CUDA" in capsys.readouterr().err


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
        batch = model.batch(module.study.train, 0.5, reports=True)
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
