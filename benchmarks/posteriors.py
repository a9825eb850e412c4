"""Posteriors of the parameters through the real command: against each other, a published fit, and quadrature."""

import resource
from pathlib import Path

import pandas as pd

from app.api import Run
from benchmarks.common import DATA, Figures, measured_run, run_parts

RATE, PROBABILITY = (0.0001, 1.0), (0.01, 0.99)
CATTLE = dict.fromkeys(("external", "within_pen", "clearance"), RATE)
CATTLE |= dict.fromkeys(("prevalence", "rams_sensitivity", "faecal_sensitivity"), PROBABILITY)
# Touloupou, Finkenstädt and Spencer (2020), in daily steps. Their mean stay is 9.365 days.
PUBLISHED = dict(zip(CATTLE, (0.009, 0.011, 1 / 9.365, 0.098, 0.777, 0.466), strict=True))
REMOVALS = {"spread": (0.1, 1.0), "removal": (0.05, 0.4)}
QUADRATURE = {"spread": (0.293, 0.206, 0.427), "removal": (0.131, 0.0836, 0.198)}  # median, and the interval's ends


def fitted(study: str, priors: dict[str, tuple[float, float]], out: Path, *settings: str) -> tuple[Run, Figures]:
    """The times are the whole command's, with its marginals, histories and report."""
    given = [f"model.priors.{name}={{interval: {list(ends)}}}" for name, ends in priors.items()]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    figures = measured_run("fit", DATA / study / "model.yaml", out, "wandb.mode=disabled", *given, *settings)
    seconds, run = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, Run(out)
    figures |= {name: run.metrics[name] for name in ("r_hat", "effective_draws")}
    figures |= {"cpu_seconds": seconds, "effective_draws_per_cpu_second": figures["effective_draws"] / seconds}
    return run, figures | {"warnings": run.warnings, "parameters": run.parameters.to_dict("index")}


def cattle(scratch: Path) -> Figures:
    (exact, first), (sampled, second) = (
        fitted("cattle", CATTLE, scratch / method, f"inference.method={method}", "training.draws=400")
        for method in ("exact", "guided")
    )
    apart = (sampled.parameters - exact.parameters)["estimate"] / exact.table("draws")[list(CATTLE)].std()
    ours, theirs = (run.marginals.set_index(["series", "node", "time"])["C"] for run in (exact, sampled))
    return {
        "exact": first,
        "guided": second,
        "published": PUBLISHED,
        "medians_apart_in_deviations": apart.to_dict(),
        "marginals_apart": (ours - theirs).abs().agg(["mean", "max"]).to_dict(),
    }


def removals(scratch: Path) -> Figures:
    run, figures = fitted("hard/removals", REMOVALS, scratch / "fit", "data.resolution=0")
    right = pd.DataFrame(QUADRATURE, index=["estimate", "lower", "upper"]).T
    return figures | {"relative_errors": (run.parameters / right - 1).to_dict("index")}


if __name__ == "__main__":
    run_parts("posteriors", __doc__, {"cattle": cattle, "removals": removals})
