"""What a config leaves unsaid: a run that is resumed, or given a checkpoint, takes it from there."""

from pathlib import Path
from typing import Any

from app.config.data import TABLES
from app.config.values import SECTIONS

CHECKPOINT = Path("checkpoints", "last.ckpt")
OWN = ("out", "resume", "checkpoint", "trainer")  # these describe one invocation
FILES = ("path", *TABLES, "truth")


def inherited(values: dict[str, Any], stored: dict[str, Any], said: dict[str, Any]) -> dict[str, Any]:
    """The `values` of a config, with those of `stored` for the keys that were not `said`.

    With a checkpoint, other data, another model or another method are described whole, and take nothing.
    """
    left_out = [*OWN]
    if not values["resume"]:
        # A checkpoint's own values are its estimates, not its starts. It may have moved, so its paths do not count.
        left_out += ["wandb", "what_if", "model.parameters", "model.overriding", *(f"data.{name}" for name in FILES)]
        if any(name in said.get("data", ()) for name in ("kind", *FILES)):
            left_out += ["data", "output"]
        if any(name in said.get("model", ()) for name in ("states", "transitions")):
            left_out += ["model"]
        if said.get("inference", {}).get("method") not in (None, stored["inference"]["method"]):
            left_out += ["inference", "training", "network"]

    def fill(section: dict, stored: dict, said: dict, prefix: str) -> None:
        for name in stored.keys() & section:
            if (key := prefix + name) in left_out:
                continue
            if key in SECTIONS:
                fill(section[name], stored[name], said.get(name, {}), f"{key}.")
            elif name not in said:
                section[name] = stored[name]

    fill(values, stored, said, "")
    return values
