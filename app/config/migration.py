"""Checkpoints and configs of earlier releases, brought up to the present format as they are read."""

import re
from typing import Any

from app.config.fire_migration import migrate_fire_keys, migrate_fire_weights

FORMAT_VERSION = 4
# Format 1 called the model a system, and kept the networks on the method itself.
RENAMED = (
    (r"^(final_)?system\.", r"\1model."),
    (r"^((?:final_)?method)\.twist\.", r"\1.value."),
    (r"^((?:final_)?method)\.", r"\1.twist."),
    (r"\.detection_logit$", ".emissions.0.logit"),
    (r"^(\w+)\.declared\.rates\.named\.", r"\1.emissions.0.named."),
)
# In formats 1 and 2, any other value of a key of `training.wake` asked for gradient steps.
USUAL_WAKE = ("null", "None", "[]", "0", "one", "0.15", "25", "[0.7, 0.9]")


def migrate_checkpoint(checkpoint: dict[str, Any]) -> None:
    """In place. A user's own Trainer wrote no format before 3, and no config."""
    version = checkpoint.get("format_version")
    if version == 1:
        for old, new in RENAMED:
            checkpoint["state_dict"] = {re.sub(old, new, name): each for name, each in checkpoint["state_dict"].items()}
    if version in (1, 2):
        migrate_config(checkpoint["config"])
        by_phase = checkpoint.pop("optimizers")
        checkpoint["optimizer_states"] = [by_phase[phase] for phase in ("sleep", "wake") if phase in by_phase]
        checkpoint["pytorch-lightning_version"] = "2.6.0"
        checkpoint["finished"] = checkpoint.get("run", {}).get("finished", True)
        if checkpoint["config"]["data"]["kind"] not in ("sirs", "panel"):
            checkpoint["undescribed"] = ["model", "method"]
    if version == 3 and "config" in checkpoint:
        migrate_config(checkpoint["config"])
    if version in (1, 2, 3):
        migrate_fire_weights(checkpoint)
    if "config" in checkpoint and any(".rates.own." in name for name in checkpoint["state_dict"]):
        checkpoint["config"]["model"]["transitions"] = []  # some hold terms that only stood in for the module
    checkpoint["format_version"] = FORMAT_VERSION
    if version in (None, 1, 2):
        steps = [
            int(each["step"]) for each in (checkpoint["optimizer_states"] or [{"state": {}}])[-1]["state"].values()
        ]
        checkpoint["lr_schedulers"] = [{"last_epoch": max(steps, default=0), "lr_lambdas": [None]}]
        checkpoint.setdefault("search", {})


def migrate_config(config: dict[str, Any]) -> None:
    """In place. Values may still be text. A config that a run stored keeps the meaning that it had."""
    migrate_fire_keys(config)
    inference = config.get("inference")
    if not isinstance(inference, dict):
        return
    stored_by_a_run = "chains" in inference and config.keys() >= {"resume", "data", "model", "training", "wandb"}
    inference.pop("chains", None)
    on_grid = str(inference.pop("continuous", not stored_by_a_run)).lower() == "false"
    if on_grid and inference.get("method") not in ("auto", "exact"):
        config["training"] = {"optimizer": "adam"} | (config.get("training") or {})
    if stored_by_a_run:
        _keep_optimizer(config)
        _keep_reading(config["data"], config["model"])


def _keep_optimizer(config: dict[str, Any]) -> None:
    inference = config["inference"]
    training = config["training"]
    model = config["model"]
    if inference["method"] in ("auto", "exact") or model.get("priors"):
        return
    guided = inference["method"] == "guided" or (inference["method"], str(inference["guide"]).lower()) == (
        "twistnet-kl",
        "true",
    )
    swept = guided and str(inference["sweeps"]) != "0" and config["data"]["kind"] in ("sirs", "panel")
    asked = [training["rounds"] or None, *training["wake"].values()]
    usual = all(str(value).replace("'", "") in USUAL_WAKE for value in asked)
    training.setdefault("optimizer", "newton" if swept and (usual or model.get("recorded")) else "adam")
    for key, value in {"batches": 2, "reuse": 5}.items() if swept and training["optimizer"] == "adam" else ():
        if str(training["wake"][key]) in ("null", "None"):
            training["wake"][key] = value


def _keep_reading(data: dict[str, Any], model: dict[str, Any]) -> None:
    """Dates were exact, covariates were held between rows, fewer sets were paired, and less was refused."""
    if str(data.get("largest_paired")) in ("None", "null"):
        data["largest_paired"] = 0
    data |= {"resolution": 0, "ignore": ["*"], "as_written": ["*"], "held": sorted(_covariates(model))}
    data["fire"] |= {"min_spots": 1, "screen": False}
    stages = model.get("stages") or {}
    model["stages"] = {state: {"number": number, "start": "first"} for state, number in stages.items()}


def _covariates(tree: Any) -> set[str]:
    if isinstance(tree, list):
        return set().union(*map(_covariates, tree))
    if not isinstance(tree, dict):
        return set()
    names = (name for key in ("covariates", "contact_covariates") for name in tree.get(key) or ())
    return _covariates(list(tree.values())).union(map(str, names))
