"""The `data.fire` section of a config."""

from dataclasses import dataclass

from app.config.option import option

KINDS = ("wildfirespreadts", "detections", "weeks", "fires")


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
    max_fires: int | None = option(None, "fires: use a random sample of this many. Default: all.", at_least=1)
    train_days: int = option(30, "fires: the most days of each fire that fit uses.", at_least=2)
    perimeters: str | None = option(None, "fires: mapped perimeters, as GeoJSON, from which fit learns.", path=True)
    rasters: list[str] = option([], "fires: GeoTIFFs of covariates, each named by its file, in any CRS.", path=True)
    directions: list[str] = option([], "fires: the names of the rasters that hold directions, in degrees.")
    categories: list[str] = option([], "fires: the names of the rasters that hold classes, such as land cover.")
    margin: float = option(6.0, "fires: km of grid around a fire's hot spots.", at_least=2, at_most=50)

    simulated_fires: int = option(48, "With no data.path: fires to simulate.", at_least=1)
    simulated_spread: float = option(0.25, "Daily rate of ignition per active neighbour, where band 0 is 0.", above=0)
    simulated_effect: float = option(1.0, "Change in the log of that rate per unit of band 0.", at_least=-5, at_most=5)
    simulated_burnout: float = option(0.7, "Daily rate at which an active cell burns out.", above=0)
    simulated_detection: float = option(0.8, "Probability that an active cell is detected.", above=0, at_most=1)
