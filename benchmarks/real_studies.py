"""Published studies with dated events, held to their published answers."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from omegaconf import OmegaConf
from scipy.linalg import expm
from scipy.stats import binom

from app import api
from app.config.syntax import write_yaml
from benchmarks.common import DATA, Figures, measured_run, run_parts
from benchmarks.held import exact_at, timed_run

STUDIES, MSM = Path(__file__).parent / "studies", (DATA / "msm").resolve()
BARE = "output={samples: 0, report: false}"
HAGELLOCH = {"background": 0.000634, "household": 0.02604, "class1": 0.02389, "class2": 0.002932, "village": 0.000831}
HAGELLOCH |= {"removal": 0.12608}
REMOVALS = {"spread": (0.2901, 0.1933, 0.4354), "removal": (0.1289, 0.0804, 0.2068)}
WEEKLY_STAGES = (1, 3)


def msm_config(name: str, answer: dict[str, Any]) -> dict[str, Any]:
    """One of the six models of answers.json, from msm's own starting values."""
    starts = {key: each["start"] for key, each in answer["parameters"].items()}
    terms = [{"jump": f"{key[1]} -> {key[2]}", "rate": key} for key in starts if key[0] == "q"]
    for covariate in ("cumrej", "late"):
        for term in (term for term in terms if f"{covariate}_{term['rate'][1:]}" in starts):
            term["covariates"] = {covariate: f"{covariate}_{term['rate'][1:]}"}
    data: dict[str, Any] = {"observations": str(MSM / f"{name[:3]}.csv"), "resolution": 0}
    states = list(range(1, {"cav": 5, "bos": 6, "fev": 4}[name[:3]]))
    model: dict[str, Any] = {"states": states, "initial": "observed", "recorded": states[-1:], "transitions": terms}
    if name == "cav_pci":
        data["covariates"] = str(MSM / "cav_periods.csv")
    elif name == "bos_exact":
        model["recorded"] = states[1:]
    elif name == "cav_misc_death":
        shows = {1: {1: "rest", 2: "e12"}, 2: {1: "e21", 2: "rest", 3: "e23"}, 3: {2: "e32", 3: "rest"}, 4: {4: 1}}
        model |= {"initial": {1: 1}, "emissions": {"reading": shows}}
    elif name == "fev_normal":
        data |= {"nodes": str(MSM / "fev_patients.csv"), "events": {"died": 3}}
        laws = {k: {"normal": {"mean": f"mean{k}", "sd": f"sd{k}", "covariates": {"acute": "acute"}}} for k in (1, 2)}
        model |= {"initial": {1: 1}, "emissions": {"fev": laws}}
    return {"data": data, "model": model | {"parameters": starts}}


def _saved(config: dict[str, Any], path: Path) -> Path:
    path.write_text(write_yaml(json.loads(json.dumps(config))))
    return path


def _worst(run: api.Run, answers: dict[str, tuple[float, ...]]) -> dict[str, float]:
    """For each parameter, the largest relative error of its estimate and, where they are given, its ends."""
    found = run.parameters
    return {key: np.abs(found.loc[key].to_numpy()[: len(each)] / each - 1).max() for key, each in answers.items()}


def msm(scratch: Path) -> Figures:
    """msm's intervals for e21 and e23 are no target: its formula for a state with two wrong results is off."""
    rows = {}
    for name, answer in json.loads((MSM / "answers.json").read_text())["models"].items():
        config = _saved(msm_config(name, answer), scratch / f"{name}.yaml")
        run, cost = timed_run("fit", config, scratch / name, BARE)
        wanted = {
            key: (each["estimate"], each["lower"], each["upper"])[: 1 if key in ("e21", "e23") else 3]
            for key, each in answer["parameters"].items()
        }
        errors, best = _worst(run, wanted), -answer["minus2loglik_maximum"] / 2
        rows[name] = cost | {
            "minus2loglik_error": 2 * (best - run.metrics["log_likelihood"]),
            "q24_error": errors.pop("q24", None),
            "worst_other_error": max(errors.values()),
            "warnings": run.warnings,
        }
        if name in ("cav_death", "fev_normal"):
            run, cost = timed_run("fit", config, scratch / f"{name}_guided", BARE, "inference.method=guided")
            short = {"nats_short": best - exact_at(config, run), "reported_short": best - run.metrics["log_likelihood"]}
            rows[name]["guided"] = cost | short
        if name == "cav_misc_death":
            values = [f"model.parameters.{key}={each[0]}" for key, each in wanted.items()]
            ours = timed_run("infer", config, scratch / "smoothed", BARE, *values)[0].marginals
            theirs = pd.read_csv(MSM / "smoothed_cav_misc_death.csv")
            rows[name]["smoothed_error"] = np.abs(ours[list("1234")].to_numpy() - theirs.iloc[:, -4:].to_numpy()).max()
        print(name, rows[name], flush=True)
    return rows


def covariates(scratch: Path) -> Figures:
    """cav with sex and cumrej on all seven rates, whose highest point only a profile finds."""
    config = yaml.safe_load((Path(__file__).with_name("studies") / "cav_death.yaml").read_text())
    config["data"]["observations"] = str((MSM / "cav.csv").resolve())
    for term in config["model"]["transitions"]:
        term["covariates"] = {name: f"{name}_{term['rate']}" for name in ("sex", "cumrej")}
    run, cost = timed_run("fit", _saved(config, scratch / "cav.yaml"), scratch / "run")
    return cost | {"log_likelihood": run.metrics["log_likelihood"], "warnings": run.warnings}


def hagelloch(scratch: Path) -> Figures:
    """A whole process with default output."""
    cost, run = measured_run("fit", STUDIES / "hagelloch.yaml", scratch / "run"), api.Run(scratch / "run")
    errors = _worst(run, {key: (value,) for key, value in HAGELLOCH.items()})
    return cost | {"log_likelihood": run.metrics["log_likelihood"], "worst_error": max(errors.values())}


def weekly(scratch: Path) -> Figures:
    """Hagelloch from each child's state on every seventh day alone."""
    children, days = pd.read_csv(DATA / "hagelloch/children.csv"), pd.DataFrame({"time": range(0, 99, 7)})
    seen = children.merge(days, how="cross")
    seen["state"] = np.select([seen.removed <= seen.time, ~(seen.infectious > seen.time)], ["R", "I"], "S")
    seen[["node", "time", "state"]].to_csv(scratch / "weekly.csv", index=False)
    settings = [BARE, f"data.observations={scratch / 'weekly.csv'}"]
    rows = {}
    for stages in WEEKLY_STAGES:
        out = scratch / str(stages)
        run, cost = timed_run("fit", _without_events(scratch), out, *settings, f"model.stages.I={stages}")
        ratios = {key: run.parameters.loc[key].to_numpy()[:3] / value for key, value in HAGELLOCH.items()}
        rows[f"{stages} stages"] = cost | {
            "over_the_dated_estimates": {key: each.tolist() for key, each in ratios.items()},
            "log_likelihood": run.metrics["log_likelihood"],
            "log_likelihood_se": run.metrics["log_likelihood_se"],
            "warnings": run.warnings,
        }
        print(stages, rows[f"{stages} stages"], flush=True)
    return rows


def _without_events(scratch: Path) -> Path:
    config: Any = OmegaConf.to_container(OmegaConf.load(STUDIES / "hagelloch.yaml"))
    config["data"] = {"nodes": str((DATA / "hagelloch/children.csv").resolve()), "layers": config["data"]["layers"]}
    config["model"] |= {"recorded": [], "initial_by": None, "initial": "observed"}
    return _saved(config, scratch / "weekly.yaml")


def removals(scratch: Path) -> Figures:
    """A whole process with default output. The distance to the peak is by the chain on counts."""
    cost = measured_run("fit", DATA / "hard/removals/model.yaml", scratch / "run", "data.resolution=0")
    run, times = api.Run(scratch / "run"), pd.read_csv(DATA / "hard/removals/people.csv").removed
    exact = on_counts(np.sort(times.dropna().to_numpy()), len(times), *run.parameters.estimate[list(REMOVALS)])
    return cost | {
        "nats_short": -467.122 - exact,
        "log_likelihood_error": run.metrics["log_likelihood"] - exact,
        "log_likelihood_se": run.metrics["log_likelihood_se"],
        "errors": _worst(run, dict(REMOVALS)),
        "warnings": run.warnings,
    }


def on_counts(
    times: np.ndarray, people: int, spread: float, removal: float, end: float = 70, seeded: float = 0.02
) -> float:
    """The likelihood of who was removed when. People who all meet are exchangeable, so only their numbers matter."""
    ever, total = np.arange(people + 1), 0.0  # the number that has been infected
    law = binom.pmf(ever, people, seeded)
    for removed, width in enumerate(np.diff([0, *times, end])):
        infectious = (ever - removed).clip(min=0)
        infection = spread * infectious * (people - ever) / (people - 1)
        law = law @ expm(width * (np.diag(infection[:-1], 1) - np.diag(infection + removal * infectious)))
        law = law * removal * infectious / (people - removed) if removed < len(times) else law
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


if __name__ == "__main__":
    run_parts("real_studies", __doc__, {part.__name__: part for part in (msm, covariates, hagelloch, weekly, removals)})
