"""`inference.twist`: networks that were trained by another run."""

from dataclasses import replace
from pathlib import Path

from app.common.errors import InputError
from app.config.checkpoints import Checkpoint, load_checkpoint, part_of
from app.config.load import BUNDLED, config_from_dict
from app.config.schema import Config
from app.inference.method import Method


def with_stored_twist(config: Config) -> tuple[Config, Checkpoint | None]:
    """The config with that checkpoint's method and networks, and the checkpoint."""
    if (given := config.inference.twist) is None:
        return config, None
    bundled = BUNDLED / f"twists/{Path(given).name}.ckpt"
    checkpoint = load_checkpoint(bundled if bundled.is_file() and not Path(given).is_file() else Path(given))
    stored = config_from_dict(checkpoint["config"])
    if not stored.inference.has_network:
        raise InputError(f"inference.twist: {given} holds no twist. `python -m app.fit --config twist` trains one.")
    if config.inference.method not in ("auto", "guided", "twistnet-kl", stored.inference.method):
        raise InputError(f"inference.twist is for {stored.inference.method}. Leave out inference.method.")
    inference = replace(config.inference, method=stored.inference.method, guide=stored.inference.guide)
    return replace(config, inference=inference, network=stored.network), checkpoint


def load_twist(method: Method, checkpoint: Checkpoint | None) -> Method:
    """It keeps the scales of time and of contact that it has from the present study, and learns no more."""
    if checkpoint is None:
        return method
    scales = {name: each for name, each in method.state_dict().items() if name.endswith((".time_scale", ".strength"))}
    try:
        method.load_state_dict(part_of(checkpoint, "final_method") | scales)
    except RuntimeError as error:
        raise InputError(
            "inference.twist was trained for a model with other states or jumps. Train one for this model, from a "
            "copy of conf/twist.yaml."
        ) from error
    return method.requires_grad_(False)
