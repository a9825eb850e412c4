"""What a config leaves unsaid: a run that is resumed, or given a checkpoint, takes it from there."""

from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, get_type_hints

from app.config.schema import Config

CHECKPOINT = Path("checkpoints", "last.ckpt")
OWN = ("out", "resume", "checkpoint", "trainer")  # these describe one invocation
VALUES = ("parameters", "overriding")  # a checkpoint's own values are its estimates, not these starts
FILES = ("path", "observations", "edges", "nodes", "covariates", "truth")


def resumes(out: str | None) -> bool:
    """For ``resume=auto``. A run that was killed before its first checkpoint has left only its config."""
    return out is not None and any((Path(out) / name).is_file() for name in (CHECKPOINT, "config.yaml"))


def unsaid_from(stored: dict[str, Any], said: dict[str, Any], resuming: bool) -> list[tuple[tuple[str, ...], Any]]:
    """The keys to take from `stored`, with their values.

    With a checkpoint, other data, another model or another method are described whole, and take nothing.
    """
    stored = {name: value for name, value in stored.items() if name not in OWN}
    if not resuming:
        method = (said.get("inference") or {}).get("method")
        replaced = {
            "data": bool({"kind", *FILES} & set(said.get("data") or {})),
            "model": bool({"states", "transitions"} & set(said.get("model") or {})),
            "inference": method not in (None, stored.get("inference", {}).get("method")),
        }
        replaced |= dict.fromkeys(("training", "network"), replaced["inference"]) | {
            "output": replaced["data"],
            "wandb": True,
            "what_if": True,
        }
        stored = {name: value for name, value in stored.items() if not replaced.get(name)}
        # The checkpoint may have moved since, so its paths are not to be trusted.
        stored["data"] = {name: value for name, value in stored.get("data", {}).items() if name not in FILES}
        stored["model"] = {name: value for name, value in stored.get("model", {}).items() if name not in VALUES}
    return _missing(stored, said, Config, ())


def _missing(stored: dict[str, Any], said: dict[str, Any], section: Any, key: tuple[str, ...]) -> list:
    found, hints = [], get_type_hints(section)
    for name in stored.keys() & hints.keys():
        if is_dataclass(hints[name]):
            found += _missing(stored[name], said.get(name) or {}, hints[name], (*key, name))
        elif name not in said:
            found.append(((*key, name), stored[name]))
    return found
