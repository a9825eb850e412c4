"""Rules on real data: the lynx in Switzerland, and three studies of adoption. ../shared/data credits their sources."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from app import api
from app.model.batch import Batch, Steps
from benchmarks.common import DATA, Figures, run_parts

LYNX = DATA / "lynx"
STUDIES = Path(__file__).parent / "studies"
QUIET: dict[str, Any] = {"wandb.mode": "disabled"}
BARE = {"samples": 0, "report": False}
PUBLISHED = {"colonisation": (-3.74, 5.16), "persistence": (-0.78, 4.50)}  # logits: the intercept, and of the share
ADOPTION = {
    "medical": (17, [0.69, 0.76, 1.16]),
    "korean": (10, [1.67, 2.02, 3.28]),
    "farmers": (19, [1.85, 1.92, 2.08]),
}


class LinearLynx(api.Rates):
    """The model of linear.yaml, as a module."""

    covariates = ("forest",)

    def __init__(self, outside: float, spread: float, loss: float, wood: float) -> None:
        super().__init__(2, [(0, 1), (1, 0)])
        self.logs = torch.nn.Parameter(torch.tensor([outside, spread, loss]).log())
        self.wood = torch.nn.Parameter(torch.tensor(float(wood)))

    def forward(self, occupancy: Tensor, batch: Batch, steps: Steps) -> Tensor:
        outside, spread, loss = self.logs.exp()
        occupied = occupancy[..., 1]
        share = batch.graph.incoming(occupied) / batch.graph.incoming(torch.ones_like(occupied[:, :1, :1])).clamp(min=1)
        arrival = (outside + spread * share) * (self.wood * batch.covariate("forest", steps)[..., None]).exp()
        return torch.stack([arrival, loss.expand_as(arrival)], -1)[..., None]


def lynx_as_module(values: dict[str, float], scratch: Path) -> Figures:
    rates = LinearLynx(*(values[name] for name in ("outside", "spread", "loss", "wood")))
    config = scratch / "module.yaml"
    config.write_text((LYNX / "linear.yaml").read_text().replace("  parameters:", "  # "))
    tables: dict[str, Any] = {name: LYNX / f"{name}.csv" for name in ("observations", "edges", "nodes")}
    declared = api.infer(LYNX / "linear.yaml", parameters=values, out=scratch / "declared", output=BARE, **QUIET)
    started = time.process_time()
    own = {name: values[name] for name in ("first", "detect")}
    module = api.infer(
        config,
        rates=rates,
        parameters=own,
        out=scratch / "module",
        output=BARE,
        **tables,
        **QUIET,
        **{"model.transitions": []},
    )
    apart = (declared.marginals["occupied"] - module.marginals["occupied"]).abs()
    found = {
        name: [run.metrics["log_likelihood"], run.metrics["log_likelihood_se"]]
        for name, run in (("declared", declared), ("module", module))
    }
    return found | {
        "largest_difference": apart.max(),
        "mean_difference": apart.mean(),
        "cpu_seconds": time.process_time() - started,
    }


def lynx_published(scratch: Path) -> Figures:
    """Yearly probabilities at the mean forest cover, with the neighbours' share held for the year."""
    started = time.perf_counter()
    tables: dict[str, Any] = {name: LYNX / f"{name}.csv" for name in ("observations", "edges", "nodes")}
    run = api.fit(STUDIES / "lynx.yaml", out=scratch, **tables, **QUIET)
    seconds = time.perf_counter() - started
    values = run.parameters["estimate"]
    shares = np.array([0, 0.25, 0.5, 0.75, 1])
    up, down = (values[name] * np.exp(values[f"{name}_share"] * shares) for name in ("arrival", "loss"))
    moved = -np.expm1(-up - down) / (up + down)
    ours = {"colonisation": up * moved, "persistence": 1 - down * moved}
    yearly = {
        name: {"ours": ours[name].tolist(), "published": expit(a + b * shares).tolist()}
        for name, (a, b) in PUBLISHED.items()
    }
    table = run.parameters.T.to_dict("list")
    return yearly | {
        "shares": shares.tolist(),
        "parameters": table,
        "seconds": seconds,
        "threads": torch.get_num_threads(),
        "warnings": run.warnings,
    }


def adoption(name: str, scratch: Path) -> Figures:
    """With an effect of each place, and a quadratic in the period. Ratios are to no adopting neighbour."""
    end, reference = ADOPTION[name]
    nodes = pd.read_csv(DATA / f"adoption/{name}_nodes.csv")
    effects = {"period": "trend", "squared": "bend"}
    effects |= {f"place={place}": f"place_{place}" for place in sorted(set(nodes["place"]))[1:]}
    term = {"jump": "waiting -> adopted", "contact": "adopted", "response": "learned", "covariates": effects}
    period = np.linspace(-1, 1, end)
    periods = pd.DataFrame({"time": range(end), "period": period, "squared": period**2})
    model = {
        "states": ["waiting", "adopted"],
        "initial": {"waiting": 1},
        "recorded": ["adopted"],
        "transitions": [term],
    }
    data = {
        "events": {"adopted": "adopted"},
        "held": ["period"],
        "directed": True,
        "start": 0,
        "end": end,
        "resolution": 1,
        "as_written": ["adopted"],
    }
    nodes["adopted"] -= 1  # period k runs from k - 1 to k
    started = time.process_time()
    edges = DATA / f"adoption/{name}_edges.csv"
    run = api.fit(
        nodes=nodes, edges=edges, covariates=periods, model=model, data=data, output=BARE, out=scratch, **QUIET
    )
    curve = run.table("responses").set_index("n")
    ratios = (curve["rate"][1:5] / curve["rate"][0]).tolist()
    rows = curve[["rate", "lower", "upper"]][:5].to_dict("list")
    return {
        "ratios": ratios,
        "reference": reference,
        "curve": rows,
        "cpu_seconds": time.process_time() - started,
        "warnings": run.warnings,
    }


START = {"first": 0.1, "outside": 0.02, "spread": 0.5, "loss": 0.3, "wood": 0.0, "detect": 0.3}
PARTS: dict[str, Any] = {
    "lynx_module": partial(lynx_as_module, START | {"wood": 0.3}),
    "lynx_published": lynx_published,
}
PARTS |= {name: partial(adoption, name) for name in ADOPTION}

if __name__ == "__main__":
    run_parts("rules_real", __doc__, PARTS)
