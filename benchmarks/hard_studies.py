"""The studies on which a sampler goes wrong, against their exact answers.

A part is METHOD/STUDY, or METHOD/STUDY/linked. Settings are the defaults, except that `twistnet-kl` is fitted by
Newton's method, as the others are. `adam` is `twistnet-kl` by its default gradient steps.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply

from app import api
from benchmarks.common import DATA, Figures, run_parts
from benchmarks.held import exact_at, fitted, timed_run, width

HARD = DATA / "hard"
# The highest log-likelihood of each study, and the exact 95% intervals, as the data's README gives them.
PEAKS = {
    "long_gaps": -898.645, "strong": -1351.778, "rare": -633.216, "no_outside": -665.167, "well_mixed": -667.504,
    "stiff": -142.651, "fast_subgroup": -929.42, "calendar_year": -367.9725, "saddle": -874.569,
    "local_peak": -1079.026, "final_size": -608.616,
}  # fmt: skip
INTERVALS = {
    "long_gaps": {"outside": (0.0164, 0.0285), "within": (0.115, 0.198), "recovery": (0.431, 0.668)},
    "strong": {"outside": (0.00220, 0.00432), "within": (0.112, 0.386), "recovery": (0.230, 0.593)},
    "rare": {"outside": (0.000535, 0.00102), "within": (0.0360, 0.0691), "recovery": (0.0949, 0.161)},
    "no_outside": {"within": (0.0763, 0.167), "recovery": (0.159, 0.219)},
    "well_mixed": {"within": (0.002560, 0.004386), "recovery": (0.1808, 0.3126)},
    "fast_subgroup": {"b": (2.548, 3.039)},
    "calendar_year": {"b": (0.398, 0.776)},
}
HOUSEHOLDS = ("long_gaps", "strong", "rare", "no_outside")
SMALL = ("final_size", "fast_subgroup", "separation", "calendar_year", "stiff", "saddle", "local_peak")
CHAINS = ("chain", "chain_noisy")
SETTINGS = {
    "twistnet-kl": ["inference.method=twistnet-kl", "training.optimizer=newton"],
    "adam": ["inference.method=twistnet-kl"],
}


def held(study: str, method: str, linked: bool, scratch: Path) -> Figures:
    config = HARD / study / "model.yaml"
    settings = SETTINGS.get(method, [f"inference.method={method}"])
    if linked:
        settings = [*settings, f"data.edges={HARD / study / 'linked.csv'}"]
    run, row = timed_run("infer" if study in CHAINS else "fit", config, scratch / "run", *settings)
    exact = well_mixed(run) if study == "well_mixed" else exact_at(config, run)
    peak = PEAKS.get(study, exact)
    if study == "separation":
        peak = timed_run("fit", config, scratch / "peak", "inference.method=exact")[0].metrics["log_likelihood"]
    found, kind = run.parameters, "effect" if "b" in INTERVALS.get(study, {}) else "rate"
    figures: Figures = row | {
        "nats_short": peak - exact,
        "log_likelihood_error": run.metrics["log_likelihood"] - exact,
        "log_likelihood_se": run.metrics.get("log_likelihood_se"),
        "width_ratios": {
            name: width(found.lower[name], found.upper[name], kind) / width(*ends, kind)
            for name, ends in INTERVALS.get(study, {}).items()
        },
        "parameters": {
            name: [str(end) if np.isinf(end) else end for end in each.dropna()] for name, each in found.iterrows()
        },
        "warnings": run.warnings,
    }
    if study != "well_mixed" and method != "auto":
        bare = "inference.method=exact", "output={samples: 0, report: false}"
        truth = timed_run("infer", config, scratch / "exact", *bare, *fitted(run))[0].marginals
        both = run.marginals.merge(truth, on=["series", "node", "time"], suffixes=("", "_exact"))
        figures["marginal_error"] = max(
            (both[state] - both[f"{state}_exact"]).abs().max() for state in truth.columns[3:]
        )
    return figures


def well_mixed(run: api.Run) -> float:
    """People are exchangeable: between visits count the infected among those who were, and were not."""
    within, recovery = run.parameters.loc[["within", "recovery"], "estimate"]
    seen = pd.read_csv(HARD / "well_mixed/observations.csv").pivot(index="time", columns="node", values="state") == "I"
    total = 0.0
    for before, after, gap in zip(seen.to_numpy(), seen.to_numpy()[1:], np.diff(seen.index), strict=False):
        sizes = (int((~before).sum()), int(before.sum()))
        counts = np.indices((sizes[0] + 1, sizes[1] + 1)).reshape(2, -1)
        force, generator = 0.002 + within * counts.sum(0), 0
        for count, size, stride in zip(counts, sizes, (sizes[1] + 1, 1), strict=True):
            up, down = force * (size - count), recovery * count
            generator += (
                sparse.diags_array([up[:-stride], down[stride:], -up - down], offsets=[stride, -stride, 0])
                if size
                else 0
            )
        start, ends = np.zeros(counts.shape[1]), (int(after[~before].sum()), int(after[before].sum()))
        start[sizes[1]] = 1
        law = expm_multiply(gap * generator.T, start)  # type: ignore[attr-defined]
        total += np.log(law[ends[0] * (sizes[1] + 1) + ends[1]] / special.comb(sizes, ends).prod())
    return total


def mixed_sizes(scratch: Path) -> Figures:
    """100 households of 2 to 5 people and ten of 7 to 11, by `auto`."""
    rng = np.random.default_rng(0)
    sizes = [*rng.integers(2, 6, 100), *np.repeat([7, 8, 9, 10, 11], 2)]
    pairs = [(f"h{at}p{a}", f"h{at}p{b}") for at, size in enumerate(sizes) for a in range(size) for b in range(a)]
    terms = [
        ("S -> I", "outside", None),
        ("S -> I", "within", "I"),
        ("I -> R", "recovery", None),
        ("R -> S", "waning", None),
    ]
    truth = {"outside": 0.02, "within": 0.06, "recovery": 0.15, "waning": 0.05}
    model: dict = {"states": ["S", "I", "R"], "initial": {"S": 0.9, "I": 0.1}, "parameters": truth}
    model["transitions"] = [dict(zip(("jump", "rate", "contact"), term, strict=True)) for term in terms]
    design = {"visits": 8, "end": 60, "missing": 0.1}
    drawn = api.simulate(
        edges=pd.DataFrame(pairs, columns=["source", "target"]), model=model, data=design, out=scratch / "data"
    )
    run, row = timed_run("fit", drawn.folder / "fit.yaml", scratch / "run")
    ends = run.parameters
    return row | {
        "intervals_with_truth": sum(ends.lower[name] < value < ends.upper[name] for name, value in truth.items()),
        "warnings": run.warnings,
    }


PARTS = {f"auto/{study}": partial(held, study, "auto", False) for study in (*HOUSEHOLDS, *SMALL, *CHAINS)}
PARTS |= {f"guided/{study}": partial(held, study, "guided", False) for study in (*SMALL, *CHAINS)}
for _method in ("guided", "twistnet-kl"):
    PARTS |= {f"{_method}/{study}": partial(held, study, _method, False) for study in (*HOUSEHOLDS, "well_mixed")}
    PARTS |= {f"{_method}/{study}/linked": partial(held, study, _method, True) for study in HOUSEHOLDS}
PARTS |= {f"adam/{study}": partial(held, study, "adam", False) for study in HOUSEHOLDS}
PARTS |= {f"mean-field/{study}": partial(held, study, "mean-field", False) for study in ("strong", "long_gaps")}

if __name__ == "__main__":
    run_parts("hard_studies", __doc__, PARTS | {"auto/mixed_sizes": mixed_sizes})
