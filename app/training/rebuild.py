"""A model and a method as the config in a checkpoint, and back."""

from dataclasses import replace
from typing import Any

from app.common.errors import InputError
from app.config.load import config_from_dict, config_to_dict
from app.config.schema import Config
from app.config.training import TrainingOptions
from app.inference.method import Method
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from app.twists.build import method_for, options_of
from app.twists.graph_encoder import DataShape, GraphEncoder
from app.twists.learned import GraphTwist


def describe(model: Model, method: Method, training: TrainingOptions, seed: int) -> dict[str, Any]:
    """A checkpoint's entries. `undescribed` names what its config cannot hold."""
    declared = getattr(model, "config", None)
    options = options_of(method)
    config = replace(declared or Config(), training=training, seed=seed, **options or {})
    config.inference = config.inference if options else replace(config.inference, method="guided")
    features = [each.num_features for each in method.modules() if isinstance(each, GraphEncoder)]
    return {
        "config": config_to_dict(config),
        "undescribed": [name for name, found in (("model", declared), ("method", options)) if not found],
        "node_features": max(features, default=0),
    }


def rebuild(checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `WakeSleep`: those given, and the others from the checkpoint."""
    undescribed = checkpoint.get("undescribed", []) if "config" in checkpoint else ["model", "method"]
    if missing := [f"`{name}=`" for name in undescribed if name not in given]:
        raise InputError(f"The checkpoint holds only the weights of what you wrote. Give {' and '.join(missing)} too.")
    if "config" not in checkpoint:
        return given
    config = config_from_dict(checkpoint["config"])
    state = checkpoint["state_dict"]
    config.model.parameters = checkpoint["parameters"]
    model = given.get("model") or DeclaredModel(declare(config, stored=checkpoint["parameters"]), config)

    def twist(*recipe: Any) -> GraphTwist:
        scales = (float(state[f"method.twist.start_encoder.{name}"]) for name in ("time_scale", "strength"))
        shape = DataShape.of_model(model, checkpoint.get("node_features", 0), *scales)
        return GraphTwist(recipe[0], recipe[1], config.network, model, shape)

    method = given.get("method") or method_for(config.inference, twist)
    return {"model": model, "method": method, "training": config.training, "seed": config.seed} | given
