import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from app.config.fire import FireOptions
from app.config.schema import Config
from app.fire.paper.cells import MOORE, Surroundings
from app.fire.paper.grid import ACTIVE, BURNED, UNBURNED
from app.fire.paper.method import first_day_law
from app.fire.paper.tasks import Forecaster, simulate_activity
from app.inference.smc.sleep import Simulation
from app.model.batch import make_batch
from app.model.paths import log_density
from tests.helpers.fires import PAPER, TINY_UTAE, fire_method, fire_system, random_week

MODELS = {"light": {}, "light strict": {"strict": True}, "paper": PAPER, "utae": {"networks": "utae", **TINY_UTAE}}


def seeded():
    return torch.Generator().manual_seed(0)


def test_surroundings_count_the_other_cells():
    image = np.random.default_rng(0).random((7, 9))
    offsets = np.arange(-6, 7)
    for found, line in zip(
        Surroundings(7, 9, [MOORE, 1.5])(torch.tensor(image).float()),
        (np.ones(3), np.exp(-(offsets**2) / 4.5)),
        strict=True,
    ):
        assert np.allclose(found, convolve(image, np.outer(line, line), mode="constant") - image, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_allowed_jumps(name):
    week = random_week()
    rates, batch = fire_system(week, **MODELS[name]).rates, make_batch([week.group()], 0.5)
    image = np.full((5, 6), UNBURNED)
    image[1, 0], image[1:, 4:], image[0, 0] = ACTIVE, BURNED, BURNED
    states = torch.tensor(image).view(-1, 1, 1)
    leaving = rates.leaving(states, batch, slice(1, 2))[:, 0, 0]
    table = rates(torch.eye(3)[states], batch, slice(1, 2))[:, 0, 0]
    assert torch.allclose(leaving, table[torch.arange(30), states.flatten()])
    assert BURNED not in rates.exits[UNBURNED] and UNBURNED not in rates.exits[BURNED]
    can_jump = np.zeros((5, 6), bool) if rates.strict else np.ones((5, 6), bool)
    can_jump[:3, :2] = True  # the active cell and its Moore neighbours, with no wrapping round the edge
    assert ((leaving.sum(1) > 0).view(5, 6).numpy() == can_jump).all()


def test_light_rates_do_not_know_where_the_crop_is_centred():
    week = random_week(rows=16, columns=16, bands=0)
    rates, batch = fire_system(week).rates, make_batch([week.group()], 0.5)
    image = torch.zeros(16, 16, dtype=torch.long)
    image[:2, :3], image[2, 1] = ACTIVE, BURNED
    corner, middle = (
        rates.leaving(each.reshape(-1, 1, 1), batch, slice(0, 1)).view(16, 16)
        for each in (image, image.roll((7, 6), (0, 1)))
    )
    assert torch.allclose(corner[:9, :10], middle[7:, 6:], rtol=1e-4)


@torch.no_grad()
def enumerated(model, batch):
    """All 27 states of three cells, and each step's matrix between them."""
    states = torch.tensor(list(itertools.product(range(3), repeat=3)))
    matrices = []
    for step in range(batch.num_steps):
        rates = model.rates.leaving(states.T[:, None], batch, slice(step, step + 1))[:, 0].double()
        matrix = torch.ones(27, 27, dtype=torch.double)
        for (source, state), cell in itertools.product(enumerate(states.tolist()), range(3)):
            out, law = rates[cell, source], torch.zeros(3, dtype=torch.double)
            law[state[cell]] = stay = torch.exp(-out.sum() * batch.group_widths[0, step])
            for exit, target in enumerate(model.rates.exits[state[cell]]):
                law[target] += (1 - stay) * out[exit] / out.sum().clamp(min=1e-30)
            matrix[source] *= law[states[:, cell]]
        matrices.append(matrix)
    return states, matrices


@pytest.mark.parametrize("options", [{}, {"strict": True, "start": "prior"}])
def test_likelihood_and_forecasts_against_enumeration(options):
    """Each bound is over five standard errors, so a false alarm has a chance below 1e-4."""
    week = replace(random_week(days=3, rows=1, columns=3), fire=np.int8([[[1, 0, 0]], [[0, 1, 0]], [[0, -1, 1]]]))
    model, batch = fire_system(week, **options), make_batch([week.group()], 0.5)
    states, matrices = enumerated(model, batch)
    cells, detection = torch.arange(3), model.values()["detection"]
    chance = torch.where(states == ACTIVE, detection, 1e-4).double()
    fits = [
        torch.where(day == 1, chance, torch.where(day == 0, 1 - chance, 1)).prod(1) for day in torch.tensor(week.fire)
    ]
    with torch.no_grad():
        law = model.initial(batch)[cells, states].sum(1).exp().double() * (fits[0] if options else 1)
        exact = (((law @ matrices[0] @ matrices[1] * fits[1]) @ matrices[2] @ matrices[3]) * fits[2]).sum().log()
        copies = make_batch([week.group()] * 100, 0.5)
        ratios = (fire_method(model).sample(model, copies, seeded(), 200).log_likelihood - exact).exp()
        assert abs(ratios.mean() - 1) < 5 * ratios.std() / 10 < 0.15

        start = torch.tensor([ACTIVE, UNBURNED, BURNED])
        after_one = matrices[0][(states == start).all(1)][0]
        drawn = simulate_activity(model, batch, start.view(3, 1, 1).expand(3, 1, 40_000), range(1, 2), seeded())
        assert torch.allclose(drawn[0].double(), after_one @ matrices[1] @ (states == ACTIVE).double(), atol=0.0125)


def forecast(week, task, design):
    model = fire_system(week, **design)
    method = fire_method(model, guide=design.get("networks") != "utae")
    return Forecaster(model, method, Config(fire=FireOptions(samples=3)), seeded()).maps(task, [week])[0]


def changed(week, days, results=True, covariates=True):
    other, fire, bands = random_week(1), week.fire.copy(), week.covariates.copy()
    fire[days], bands[days] = other.fire[days], 3 * other.covariates[days]
    return replace(week, fire=fire if results else week.fire, covariates=bands if covariates else week.covariates)


@pytest.mark.parametrize("design", [{}, PAPER])
@pytest.mark.parametrize(
    ("task", "hidden", "scored"),
    [("prediction", [1, 2, 3], [1, 2, 3]), ("next_day", [2, 3], [1, 2]), ("gap", [2], [2])],
)
def test_hidden_days_cannot_change_a_forecast(design, task, hidden, scored):
    week = random_week()
    usual = forecast(week, task, design)[scored]
    assert np.isfinite(usual).all()
    assert (forecast(changed(week, hidden), task, design)[scored] == usual).all()
    assert (forecast(changed(week, [hidden[0] - 1]), task, design)[scored] != usual).any()


@pytest.mark.parametrize("design", [{}, PAPER])
@pytest.mark.parametrize(("regime", "reached"), [("past", []), ("rolling", [3]), ("week", [1, 2, 3])])
def test_which_days_a_later_covariate_reaches(design, regime, reached):
    week, design = random_week(), design | {"covariates": regime}
    usual = forecast(week, "prediction", design)
    other = forecast(changed(week, [2], results=False), "prediction", design)
    assert [day for day in (1, 2, 3) if (usual[day] != other[day]).any()] == reached
    assert (forecast(changed(week, [1, 2, 3], covariates=False), "prediction", design)[1:] == usual[1:]).all()


def test_sleep_teaches_the_first_observation_encoder_bayes_rule():
    week = random_week(days=2, rows=24, columns=24, bands=0)
    model = fire_system(week, start="prior", false_alarm=0.1)
    with torch.no_grad():
        model.initial.network.linear.bias[1:] += 4.5
    method, batch, generator = fire_method(model, "nasmc"), make_batch([week.group()] * 2, 1.0), seeded()
    optimizer = torch.optim.Adam(method.twist.first_day.parameters(), 0.1, (0.8, 0.9))

    def error():
        bayes = first_day_law(model, fire_method(model, "guided"), batch)
        return (first_day_law(model, method, batch).exp() - bayes.exp()).abs().sum(1).mean() / 2

    assert error() > 0.15
    for step in range(80):
        optimizer.param_groups[0]["lr"] = 0.1 * min(1, (80 - step) / 50)
        optimizer.zero_grad()
        Simulation(method, model, batch, generator).loss(slice(0, 1), 1).backward()
        optimizer.step()
    assert error() < 0.04


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {leaf.device.type for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf) and leaf.dim()}
        assert len(devices) < 2, f"{function} mixes devices"
        if function is torch.ops.aten.exponential_.default:  # torch's meta version takes no generator
            kwargs = None
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("design", "name"), [({}, "twistnet-kl"), ({}, "nasx"), (PAPER, "nasx")])
def test_training_stays_on_the_device(design, name):
    """The meta device holds no values, so a read on the host raises."""
    week = random_week(days=3)
    model = fire_system(week, **design)
    method = fire_method(model, name, step=1.0, guide_iterations=1, guide=name != "nasx").to("meta")
    generator = seeded()
    batch = make_batch([week.group()], 1.0, device="meta")
    model.to("meta")
    with OneDevice():
        Simulation(method, model, batch, generator).loss(torch.arange(1, device="meta"), 1).backward()
        paths = method.sample(model, batch, generator).draw_paths(1, generator)
        log_density(model, batch, paths).sum().backward()
        assert simulate_activity(model, batch, paths[:, :1].long(), range(1, 2), generator).is_meta
    assert all(weight.grad is not None for weight in [*model.parameters(), *method.parameters()])
