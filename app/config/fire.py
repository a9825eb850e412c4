"""The `fire` section of a config."""

from dataclasses import dataclass, field

from app.config.option import option


@dataclass
class FireModelOptions:
    """What a checkpoint fixes."""

    networks: str = option("light", "utae: the paper's networks, which need a GPU.", choices=("light", "utae"))
    strict: bool = option(False, "The paper's jumps: ignition only beside an active cell, and active to unburned.")
    start: str = option(
        "first-day",
        "The initial law is conditioned on the first detections, or is a prior on covariates alone, as in the paper.",
        choices=("first-day", "prior"),
    )
    covariates: str = option(
        "past",
        "past: the given days so far. rolling: all days so far, even in a forecast. week: every day.",
        choices=("past", "rolling", "week"),
    )
    false_alarm: float = option(1e-4, "Probability of a detection in a cell that is not active.", above=0, below=0.5)
    forecast_weight: float = option(2.0, "Weight of the marginal forecasts' log loss in the wake loss.", at_least=0)
    width: int = option(16, "light: width of the rate network.", at_least=1)
    encoder_widths: list[int] = option([64, 64, 64, 128], "utae: from fine to coarse.", at_least=1)
    decoder_widths: list[int] = option([128, 64, 32, 32], "utae: from coarse to fine.", at_least=1)
    start_encoder_widths: list[int] = option([32, 32, 64], "utae: likewise, for the initial laws.", at_least=1)
    start_decoder_widths: list[int] = option([64, 32, 32], "utae: likewise, for the initial laws.", at_least=1)
    rate_attention: int = option(128, "utae: width of the rate network's attention.", at_least=1)
    attention: int = option(64, "utae: width of the other networks' attention.", at_least=1)
    rate_depth: int = option(1, "utae: residual convolutions at each scale of the rate network.", at_least=1)
    twistnet_depth: int = option(1, "utae: likewise, for TwistNet's encoder.", at_least=1)
    heads: int = option(16, "utae: attention heads.", at_least=1)


@dataclass
class FireOptions:
    model: FireModelOptions = field(default_factory=FireModelOptions)
    forecast: str = option(
        "marginals",
        "How hidden days are predicted: by carrying each cell's marginals, or by particles, as in the paper.",
        choices=("marginals", "particles"),
    )
    samples: int = option(16, "forecast=particles: simulations that go on from the last given day.", at_least=1)
    temperatures: list[float] = option([], "Use the inference.temperature of these that reconstructs best.", above=0)
    runs: int = option(32, "Independent runs of SMC whose mean gives the hidden states of a week.", at_least=1)
    horizon: int = option(3, "fires: days to forecast after the file's last.", at_least=0, at_most=14)
    pictures: int = option(3, "Test weeks to draw. The first is also animated.", at_least=0)
