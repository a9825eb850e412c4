"""Fire runs of formats 1 to 3. Their supervised filter and their regressions have no part in the present model."""

from typing import Any

from app.config.fire import vectors_among

SHARED = 30  # the parameters that came before the covariates' effects, and are still the first
ADDED = [1e3] * 2 + [1e-9] * 2 + [1e3] * 4  # after the spread of ongoing fires: no surges, embers or traits
MODELS = "model", "lagged", "final_model"


def migrate_fire_keys(config: dict[str, Any]) -> None:
    """In place. A run that was stored keeps its sample of fires, and its log-linear covariates."""
    fire = config.get("fire")
    if not isinstance(fire, dict):
        return
    model = fire["model"] if isinstance(fire.get("model"), dict) else {}
    if "forecast" in fire and config.keys() >= {"resume", "data", "wandb"} and config["data"]["kind"] == "fires":
        config["data"]["fire"]["varied"] = False
        model |= {"networks": "light", "width": 0}
    fire.pop("forecast", None)
    model.pop("forecast_weight", None)


def migrate_fire_weights(checkpoint: dict[str, Any]) -> None:
    """In place."""
    state = checkpoint["state_dict"]
    if dropped := [name for name in state if ".hindsight." in name]:
        wake = checkpoint["optimizer_states"][-1:]  # the filter's weights were the model's last
        for optimizer in wake:
            kept = optimizer["param_groups"][0]["params"][: -len(dropped) // len(MODELS)]
            optimizer["param_groups"][0]["params"] = kept
            optimizer["state"] = {at: moments for at, moments in optimizer["state"].items() if at in kept}
        checkpoint["state_dict"] = {name: values for name, values in state.items() if name not in dropped}
    if "model.ongoing" in state:
        _hot_spots(checkpoint)


def _hot_spots(checkpoint: dict[str, Any]) -> None:
    import torch  # reading a config must not wait for it

    def widened(numbers: torch.Tensor, ongoing: torch.Tensor) -> torch.Tensor:
        """Ongoing fires had a law of their own, or else that of the others. Its spread from day 2 is kept."""
        spread = torch.where(ongoing[2].isnan(), numbers[..., 2:3], ongoing[2])
        return torch.cat([numbers[..., :SHARED], spread, numbers.new_tensor(ADDED).expand(*spread.shape[:-1], -1)], -1)

    old = checkpoint["state_dict"]
    state = checkpoint["state_dict"] = {}
    for model in MODELS:
        numbers, ongoing, swept = (old[f"{model}.{name}"] for name in ("numbers", "ongoing", "swept"))
        effects = torch.cat([ongoing[SHARED, None].nan_to_num(), numbers[SHARED:]])
        linear = torch.zeros(1 + len(vectors_among(checkpoint["extras"]["fire_scales"])), len(effects) + 1)
        linear[0, :-1] = effects
        # Ignited cells were always reached, and the other new inputs had no slope.
        swept = torch.cat([swept[:7], swept.new_tensor([30, *[0] * 8, swept[7], 0, swept[8]])])
        parts = {"numbers": widened(numbers, ongoing), "swept": swept, "effects": effects, "network.linear": linear}
        state |= {f"{model}.{name}": values for name, values in parts.items()}
    if checkpoint["extras"]["fire_scales"]:  # a daily raster was measured by its means over the grids
        checkpoint["run"]["data_checksum"] = None
    if search := checkpoint.get("search"):
        search["estimates"] = widened(search["estimates"], ongoing)
        for chain in search["chains"]:
            chain["traits"] = torch.ones(4, dtype=torch.float64)
