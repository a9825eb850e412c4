"""The `data.fire` and `fire` sections of a config."""

from collections.abc import Collection
from dataclasses import dataclass, field

from app.config.option import option


def vectors_among(names: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of covariates that are a vector's parts to the east and to the north."""
    endings = ("_sin", "_cos"), ("_east", "_north")
    pairs = [
        (name, name.removesuffix(east) + north) for name in names for east, north in endings if name.endswith(east)
    ]
    return [pair for pair in pairs if pair[1] in names]


@dataclass
class FireDataOptions:
    crop: int = option(64, "Cells along a side of the grid. A weeks file keeps its own.", at_least=4)
    days: int = option(7, "Days in a week. A weeks file keeps its own.", at_least=2)
    covariates: bool = option(True, "Use the covariate bands, where the data has them.")
    active_days: int | None = option(
        None, "Days with fire that must follow the first. Default: 2, as in the paper; detections: 0.", at_least=0
    )
    max_weeks: int | None = option(None, "Use a random sample of this many weeks. Default: all.", at_least=1)
    split: str = option(
        "auto",
        "auto: a weeks file's own; else by place for detections and located weeks; else random, as in the paper.",
        choices=("auto", "random", "year", "place", "none"),
    )
    test_share: float = option(26 / 156, "random, place: the share of the weeks to test on.", above=0, at_most=0.9)
    test_years: list[int] = option([], "year: the years to test on. Default: the last.")
    separation: float = option(36.0, "place: the least distance from a train week to a test week, in km.", above=0)
    validate: bool = option(False, "Set the test weeks aside, and score on weeks held out of the train weeks.")
    bad_files: str = option("skip", "What to do with a file that cannot be used.", choices=("skip", "refuse"))

    offset: int = option(0, "wildfirespreadts: days from the first file to day 1. GlobFire's start is 4.", at_least=0)
    bands: list[int] = option([0, 1, 2], "wildfirespreadts: the covariates, of bands 0 to 21.", at_least=0, at_most=21)
    filtered_area: str = option("crop", "wildfirespreadts: where the filter looks for fire.", choices=("crop", "image"))
    cache: bool = option(True, "wildfirespreadts: keep the crops on disk for the next run.")
    cache_folder: str | None = option(None, "Default: latent-ips in $XDG_CACHE_HOME, or in ~/.cache.", path=True)

    satellite: str = option(
        "auto",
        "detections, fires: whose rows to use. auto: all; for detections, Suomi NPP if the data has it.",
        choices=("auto", "suomi-npp", "noaa-20", "noaa-21", "all"),
    )
    columns: dict[str, str] = option(
        {}, "detections, fires: your titles for latitude, date, time, satellite and so on."
    )
    min_confidence: float = option(30.0, "detections: a numeric confidence below this is low.", at_least=0, at_most=100)
    date_order: str = option(
        "auto", "detections: how to read 01/02/2024.", choices=("auto", "day-first", "month-first")
    )
    empty_days: str = option(
        "auto",
        "detections: what a day with no rows means. auto: unobserved if the days around it are busy.",
        choices=("auto", "unobserved", "no-fire"),
    )
    link_distance: float = option(2.0, "detections: hot spots this many km apart are one event.", above=0, at_most=10)
    link_days: int = option(2, "detections: the most days between two linked hot spots.", at_least=1)
    min_cells: int = option(20, "detections: cells that an event must light in its first week.", at_least=1)

    bounds: list[float] = option([], "fires: use only hot spots within [west, south, east, north], in degrees.")
    min_spots: int = option(10, "fires: hot spots that a fire needs, or half of min_cells if that is less.", at_least=1)
    screen: bool = option(True, "fires: leave out static sources, and straight streaks of hot spots in one pass.")
    max_fires: int | None = option(None, "fires: use a random sample of this many. Default: all.", at_least=1)
    train_days: int = option(30, "fires: the most days of each fire that fit uses.", at_least=2)
    perimeters: str | None = option(None, "fires: mapped perimeters, as GeoJSON, from which fit learns.", path=True)
    rasters: list[str] = option([], "fires: GeoTIFFs of covariates, each named by its file, in any CRS.", path=True)
    directions: list[str] = option([], "fires: the names of the rasters that hold directions, in degrees.")
    categories: list[str] = option([], "fires: the names of the rasters that hold classes, such as land cover.")
    elevation: str | None = option(None, "fires: the name of the raster that holds heights, whose slope is taken.")
    winds: str | None = option(None, "fires: a table of date, speed and direction, for any stations.", path=True)
    barriers: str | None = option(None, "fires: a GeoTIFF that marks ground which cannot burn.", path=True)
    barrier_classes: list[float] = option([], "fires: the values that mark it there. Default: all but 0.")
    varied: bool = option(True, "fires: fit also to small fires, single satellites, and records cut in mid-life.")
    margin: float = option(6.0, "fires: the least km of grid around a fire's hot spots.", at_least=2, at_most=50)

    simulated_fires: int = option(48, "With no data.path: fires to simulate.", at_least=1)
    simulated_spread: float = option(0.25, "Daily rate of ignition per active neighbour, where band 0 is 0.", above=0)
    simulated_effect: float = option(1.0, "Change in the log of that rate per unit of band 0.", at_least=-5, at_most=5)
    simulated_burnout: float = option(0.7, "Daily rate at which an active cell burns out.", above=0)
    simulated_detection: float = option(0.8, "Probability that an active cell is detected.", above=0, at_most=1)


@dataclass
class FireModelOptions:
    """What a checkpoint fixes."""

    networks: str = option("light", "utae: U-Nets with attention over days, for a GPU.", choices=("light", "utae"))
    strict: bool = option(False, "The paper's model: ignition only beside an active cell, and active to unburned.")
    start: str = option(
        "first-day",
        "The paper's model: its initial law is given the first detections, or is a prior on covariates, as printed.",
        choices=("first-day", "prior"),
    )
    covariates: str = option(
        "past",
        "Weeks. past: the given days so far. rolling: all days so far, even in a forecast. week: every day.",
        choices=("past", "rolling", "week"),
    )
    false_alarm: float = option(1e-4, "The paper's model: the chance of a false detection.", above=0, below=0.5)
    width: int = option(16, "light: width of the rate network. 0: covariates act log-linearly.", at_least=0)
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
    samples: int = option(16, "The paper's model: simulations that go on from the last given day.", at_least=1)
    temperatures: list[float] = option([], "The paper's model: those to choose inference.temperature from.", above=0)
    runs: int = option(32, "The paper's model: runs of SMC whose mean gives a week's hidden states.", at_least=1)
    horizon: int = option(3, "fires: days to forecast after the file's last.", at_least=0, at_most=14)
    pictures: int = option(3, "Test weeks to draw. The first is also animated.", at_least=0)
