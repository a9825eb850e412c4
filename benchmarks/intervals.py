"""Real studies with no dated events: estimates and intervals against published or exact ones."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from app import api
from app.config.checkpoints import load_checkpoint
from app.config.load import load_config
from app.estimation.curvature import exact_information
from app.estimation.intervals import QUANTILE
from app.estimation.objective import Objective
from app.model.weights import get_point
from app.runs.graph import GraphProblem
from benchmarks.common import DATA, run_parts
from benchmarks.held import timed_run

STUDIES = Path(__file__).with_name("studies")
MSM_DEVIANCE = {"panel": 3986.087077, "hidden": 3973.993125}
PATHOGEN_JL = {"alpha": (0.00265, 0.00217, 0.00313), "power": (2.14, 1.88, 2.40)}  # by its MCMC
CATTLE_LOG_LIKELIHOOD = -1680.152012  # at the config's values
BARE = "output={samples: 0, report: false}"
COLUMNS = ["estimate", "lower", "upper"]
QUIET: dict[str, Any] = {"wandb": {"mode": "disabled"}, "trainer": {"enable_progress_bar": False}}


def cav(scratch: Path) -> dict[str, Any]:
    """Both models against the R package msm."""
    answers = pd.read_csv(DATA / "cav" / "msm_estimates.csv").rename(columns={"lower95": "lower", "upper95": "upper"})
    answers.index = answers["kind"] + "_" + answers["from"].astype(str) + "_" + answers["to"].astype(str)
    figures = {}
    for model, deviance in MSM_DEVIANCE.items():
        run = api.fit(
            STUDIES / f"cav_{model}.yaml", observations=DATA / "cav" / "cav.csv", out=scratch / model, **QUIET
        )
        theirs, found = answers[answers["model"] == model][COLUMNS], -2 * run.metrics["log_likelihood"]
        figures[model] = {"deviance": found, "deviance_minus_msm": found - deviance, **_compare(run, theirs)}
        if model == "hidden":
            ends = _ends_by_msm_formula(run)
            figures[model]["largest_difference_by_msm_formula"] = (ends / theirs - 1).abs().max().max()
    return figures


def _ends_by_msm_formula(run: api.Run) -> pd.DataFrame:
    """Our covariance through msm 1.7's delta method, for the one state that has two wrong results.

    For such a state msm's `p.se.msm` differentiates ``exp(x_j) / (1 + 2 exp(x_1 + x_2))``, where the probability
    is ``exp(x_j) / (1 + exp(x_1) + exp(x_2))``. Matching its ends in this way shows that the Hessians agree.
    """
    problem = GraphProblem(load_config(str(run.folder / "config.yaml")), load_checkpoint(run.checkpoint))
    named, names = problem.model.declared_parameters[0], ["misclassification_2_1", "misclassification_2_3"]
    at = [named.names.index(name) for name in names]
    covariance = np.linalg.inv(
        exact_information(Objective(problem.model, problem.study.train, []), get_point(problem.model)).matrix
    )[np.ix_(at, at)]
    odds = np.exp(named.raw.detach().numpy()[at])
    total = 1 + 2 * odds.prod()
    slopes = (np.eye(2) - (total - 1) / total) / (1 - odds / total)[:, None]
    reach = QUANTILE * np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    centre = logit(run.parameters["estimate"][names])
    return pd.DataFrame({"lower": expit(centre - reach), "upper": expit(centre + reach)})


def cattle(scratch: Path) -> dict[str, Any]:
    """The exact solver against the reference answers, and the sampler's fit against the exact one."""
    config = DATA / "cattle" / "model.yaml"
    smoothed = timed_run("infer", config, scratch / "smoothed", "inference.method=exact", BARE)[0]
    reference = pd.read_csv(DATA / "cattle/exact_marginals.csv").astype({"time": float})
    both = pd.read_csv(smoothed.folder / "marginals.csv").merge(reference)
    exact = timed_run("fit", config, scratch / "exact", "inference.method=exact", BARE)[0]
    sampled, cost = timed_run("fit", config, scratch / "guided", "inference.method=guided", BARE)
    errors = {
        "log_likelihood_error": abs(smoothed.metrics["log_likelihood"] - CATTLE_LOG_LIKELIHOOD),
        "marginal_error": (both["C"] - both["p_colonised"]).abs().max(),
    }
    return {"exact": errors, "guided": cost | _compare(sampled, exact.parameters)}


def tomato(scratch: Path) -> dict[str, Any]:
    """520 plants that are all in contact, against Pathogen.jl."""
    run, cost = timed_run("fit", STUDIES / "tomato.yaml", scratch, BARE)
    return cost | _compare(run, pd.DataFrame(PATHOGEN_JL, index=COLUMNS).T)


def _compare(run: api.Run, reference: pd.DataFrame) -> dict[str, Any]:
    differences = run.parameters / reference - 1
    return {
        "largest_difference": differences.abs().max().to_dict(),
        "warnings": run.warnings,
        "parameters": _rows(run.parameters),
        "differences": _rows(differences),
    }


def _rows(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    return table[COLUMNS].map(lambda value: float(f"{value:.5g}")).to_dict("index")


if __name__ == "__main__":
    run_parts("intervals", __doc__, {"cav": cav, "cattle": cattle, "tomato": tomato})
