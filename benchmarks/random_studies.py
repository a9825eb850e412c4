"""Random studies, on which the sampler is held to the exact solver. Every other one is linked into one group.

A study holds if the estimate is within 0.5 nats of the peak, every interval is within 20% of the exact one's width,
and the log-likelihood is within 2 nats and three stated standard errors. Other seeds served for development.
"""

import argparse
import json
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from app import api
from app.config.syntax import write_yaml
from benchmarks.common import RESULTS, Figures, store
from benchmarks.held import exact_at, timed_run

BARE = "output={samples: 0, report: false}"
SAMPLER_WARNINGS = (
    "used up its budget",
    "Monte Carlo error",
    "chains disagree",
    "only rough",
    "has not settled",
    "has no ",
)
WINDOW = (
    3.0  # in logs or logits, to either side of the exact estimate: an end beyond it, or an open one, counts as there
)


def draw_model(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, float]]:
    """With a mean gap of 1 between visits, and rates from 0.003 to 3."""
    states = list("SIRW"[: rng.choice([2, 3, 4], p=[0.4, 0.45, 0.15])])
    jumps = list(pairwise(states[1:]))
    if len(states) == 2 or rng.random() < 0.5:
        jumps.append((states[-1], "S"))
    if len(states) == 3 and rng.random() < 0.3:
        jumps.append(("I", "S"))
    truth = {f"{a}{b}".lower() + "_rate": 10 ** rng.uniform(-1.3, 0.5) for a, b in jumps}
    terms = [{"jump": f"{a} -> {b}", "rate": name} for (a, b), name in zip(jumps, truth, strict=True)]
    infectious = "R" if len(states) == 4 else "I"  # with four states, the second is latent
    terms.append({"jump": "S -> I", "rate": "within", "contact": infectious})
    truth["within"] = 10 ** rng.uniform(-1.5, 0.2)
    if rng.random() < 0.75:
        terms.append({"jump": "S -> I", "rate": "outside"})
        truth["outside"] = 10 ** rng.uniform(-2.5, -0.7)
    model: dict[str, Any] = {"states": states, "initial": {"S": "rest", infectious: rng.uniform(0.1, 0.3)}}
    test = rng.choice(["exact", "noisy", "swab"])
    if test == "noisy":
        error = 10 ** rng.uniform(-3, -1.3)
        model["emissions"] = {"state": {a: {b: "rest" if a == b else error for b in states} for a in states}}
    elif test == "swab":
        truth["sensitivity"] = rng.uniform(0.6, 0.95)
        rows = {state: {"no": "rest", "yes": "sensitivity"} if state == infectious else {"no": 1} for state in states}
        model["emissions"] = {"swab": rows}
    return model | {"transitions": terms}, truth


def draw_study(seed: int, folder: Path, households: int = 50) -> Path:
    """Writes the tables, with `edges.csv` and `linked.csv`, and returns a config that leaves the starts open."""
    rng = np.random.default_rng([seed, 11])
    model, truth = draw_model(rng)
    sizes = rng.integers(2, {2: 7, 3: 5, 4: 4}[len(model["states"])], households)
    pairs = [(f"h{at}p{a}", f"h{at}p{b}", 1.0) for at, size in enumerate(sizes) for a in range(size) for b in range(a)]
    chained = [(f"h{at}p0", f"h{at + 1}p0", 1e-7) for at in range(households - 1)]
    for name, rows in (("edges", pairs), ("linked", pairs + chained)):
        pd.DataFrame(rows, columns=["source", "target", "weight"]).to_csv(folder / f"{name}.csv", index=False)
    count, pattern = rng.integers(5, 11), rng.choice(["even", "random", "bursts"])
    gaps = {
        "even": np.ones(count),
        "random": rng.exponential(1, count),
        "bursts": np.where(np.arange(count) % 3, 0.2, 2.6),
    }
    times = np.append(0, gaps[pattern].cumsum()).round(3)
    column, shown = ("swab", "no") if "sensitivity" in truth else ("state", "S")
    nodes = [f"h{at}p{person}" for at, size in enumerate(sizes) for person in range(size)]
    design = pd.MultiIndex.from_product([nodes, np.unique(times)], names=["node", "time"]).to_frame(index=False)
    design[column] = np.where(rng.random(len(design)) < rng.uniform(0, 0.3), None, shown)  # type: ignore[call-overload]
    settings = {"model": model | {"parameters": truth}, "seed": seed, "output": {"report": False}, "data": {"start": 0}}
    drawn = api.simulate(observations=design, edges=folder / "edges.csv", out=folder / "drawn", **settings)  # type: ignore[arg-type]
    data = {"observations": str(drawn.folder / "observations.csv"), "edges": "edges.csv", "start": 0}
    data["nodes"] = str(drawn.folder / "nodes.csv")  # some may never have been tested
    plain = json.loads(json.dumps({"data": data, "model": model}))
    (folder / "model.yaml").write_text(write_yaml(plain))
    return folder / "model.yaml"


def hold(seed: int, folder: Path, households: int = 50, effort: float = 1.0) -> Figures:
    config, linked = draw_study(seed, folder, households), seed % 2 == 1
    exact = timed_run("fit", config, folder / "exact", "inference.method=exact", BARE)[0]
    edges = [f"data.edges={folder / 'linked.csv'}"] * linked
    run, row = timed_run(
        "fit", config, folder / "guided", f"inference={{method: guided, effort: {effort}}}", BARE, *edges
    )
    at_estimate, ratios = exact_at(config, run), {}
    for name, (centre, *ends) in exact.parameters.iterrows():
        scale = logit if name == "sensitivity" else np.log
        with np.errstate(divide="ignore"):
            ours, theirs = scale(run.parameters.loc[name, ["lower", "upper"]].to_numpy(float)), scale(np.array(ends))
        # An estimate on a boundary says nothing of the scale, so the window is then laid about the interval's one end.
        middle = theirs[np.isfinite(theirs)][0] if np.isfinite(theirs).sum() == 1 else scale(centre)
        ours, theirs = (np.diff(each.clip(middle - WINDOW, middle + WINDOW))[0] for each in (ours, theirs))
        ratios[name] = ours / theirs
    short, error = exact.metrics["log_likelihood"] - at_estimate, run.metrics["log_likelihood"] - at_estimate
    stated = run.metrics["log_likelihood_se"]
    return row | {
        "linked": linked,
        "nats_short": short,
        "log_likelihood_error": error,
        "log_likelihood_se": stated,
        "width_ratios": ratios,
        "holds": bool(
            short < 0.5 and abs(error) < min(2, 3 * stated) and all(abs(each - 1) < 0.2 for each in ratios.values())
        ),
        "warnings": [each for each in run.warnings if any(words in each for words in SAMPLER_WARNINGS)],
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_studies", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(400, 460), help="default: 400 to 459")
    parser.add_argument("--into", type=Path, default=RESULTS / "random_studies.json", help="studies in it are kept")
    arguments = parser.parse_args()
    done = json.loads(arguments.into.read_text()) if arguments.into.exists() else {}
    for seed in (seed for seed in arguments.seeds if str(seed) not in done):
        with tempfile.TemporaryDirectory() as scratch:
            store(arguments.into, str(seed), hold(seed, Path(scratch)))
    table = pd.DataFrame(json.loads(arguments.into.read_text())).T
    print(pd.crosstab(table["holds"], table["warnings"].map(bool).rename("warned")))


if __name__ == "__main__":
    main()
