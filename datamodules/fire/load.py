"""Read fire weeks of any kind, split them and standardise their covariates."""

import re
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.fire import FireDataOptions
from app.model.study import StudyData
from datamodules.base import StudyDataModule
from datamodules.fire.arrays import read_arrays
from datamodules.fire.common import ReadingLog, to_space
from datamodules.fire.events import read_events
from datamodules.fire.simulated import simulate_weeks
from datamodules.fire.week import UNOBSERVED, FireWeek
from datamodules.fire.wildfirespreadts import read_wildfirespreadts
from datamodules.study.population import components

Standardisation = dict[str, list[float]]  # "mean" and "deviation" per band; both empty without covariates
Tested = Bool[np.ndarray, " week"]


@dataclass(eq=False)
class FireDataModule(StudyDataModule):
    """Weeks that are split, and whose covariates are standardised. `load_weeks` makes one."""

    train: list[FireWeek]
    test: list[FireWeek]
    notes: list[str]  # for the user: what was read and what was left out
    standardisation: Standardisation
    simulated: bool
    held_out: bool  # False where the weeks were not split, so that `train` and `test` are the same weeks

    def __post_init__(self) -> None:
        super().__init__()

    def load(self) -> StudyData:
        train = [week.group() for week in self.train]
        return StudyData(train, [week.group() for week in self.test] if self.held_out else train, notes=self.notes)


def load_weeks(data: DataOptions, seed: int, standardisation: Standardisation | None = None) -> FireDataModule:
    """With no path, the weeks are simulated. Pass a fitted model's `standardisation` to put new data on its scale."""
    options = data.fire
    path = data.path
    seed = seed if data.seed is None else data.seed
    if options.rasters or options.winds or options.barriers or options.perimeters or options.bounds:
        raise InputError(
            "data.fire.rasters, winds, barriers, perimeters and bounds are for hot spots. Use --config fires."
        )
    log = ReadingLog(Path(path or "").expanduser(), options, data.encoding)
    notes = log.notes
    tested = None
    if path is None:
        weeks, notes = simulate_weeks(options, seed)
    elif not log.path.exists():
        raise InputError(f"data.path: {path} does not exist. Correct it, or leave it out to simulate fires.")
    elif data.kind == "weeks":
        weeks, tested = read_arrays(log)
    else:
        weeks = {"detections": read_events, "wildfirespreadts": read_wildfirespreadts}[data.kind](log)

    if options.max_weeks is not None and len(weeks) > options.max_weeks:
        notes.append(f"Using a random {options.max_weeks} of the {len(weeks)} weeks (data.fire.max_weeks).")
        sample = np.sort(np.random.default_rng(seed).choice(len(weeks), options.max_weeks, replace=False))
        weeks = [weeks[index] for index in sample]
        tested = None if tested is None else tested[sample]
    unwanted = not options.covariates or (standardisation is not None and not standardisation["mean"])
    if unwanted and weeks[0].covariates is not None:
        notes.append("The covariates are not used: the model is one without them.")
        weeks = [replace(week, covariates=None) for week in weeks]
    if unobserved := sum((week.fire == UNOBSERVED).all((1, 2)).sum() for week in weeks):
        notes.append(f"Unobserved days in these weeks, neither fitted nor scored: {unobserved}.")

    rule = options.split
    if rule == "auto":
        rule = "place" if data.kind != "wildfirespreadts" and weeks[0].centre else "random"
    described = "the file's own"
    if tested is None or options.split != "auto":
        tested = _choose_test(weeks, rule, options, seed)
        described = rule
    if options.validate and 0 < tested.sum() < len(weeks):
        notes.append(f"Validation: {tested.sum()} test weeks are set aside, and the train weeks are split again.")
        weeks = list(compress(weeks, ~tested))
        tested = _choose_test(weeks, rule, replace(options, test_years=[]), seed)
        described = rule
    trained = ~tested
    held_out = bool(trained.any() and tested.any())
    if held_out:
        notes.append(f"Split ({described}): {trained.sum()} train and {tested.sum()} test weeks.")
    else:
        trained = tested = np.ones(len(weeks), bool)
        notes.append(
            f"No weeks are held out (split: {described}; weeks: {len(weeks)}). The same weeks serve for training "
            "and scoring, so a model fitted on them shows its fit, not its skill."
        )

    standardisation = standardisation or _measure(list(compress(weeks, trained)), notes)
    bands = 0 if weeks[0].covariates is None else weeks[0].covariates.shape[1]
    if bands != len(standardisation["mean"]):
        raise InputError(
            f"{path or 'The simulation'} gives {bands} covariate bands, and the model was fitted on "
            f"{len(standardisation['mean'])}. Give it the same bands, or fit with data.fire.covariates=false."
        )
    weeks = [_standardise(week, standardisation) for week in weeks]
    train, test = (list(compress(weeks, side)) for side in (trained, tested))
    return FireDataModule(train, test, notes, standardisation, path is None, held_out)


def _measure(train: list[FireWeek], notes: list[str]) -> Standardisation:
    stacks = [week.covariates for week in train if week.covariates is not None]
    found: Standardisation = {"mean": [], "deviation": []}
    for band in range(stacks[0].shape[1] if stacks else 0):
        values = np.concatenate([stack[:, band][np.isfinite(stack[:, band])] for stack in stacks], dtype=np.float64)
        if not len(values):
            notes.append(f"Band {band} is missing everywhere in the train weeks, so it is not used.")
            values = np.zeros(1)
        found["mean"].append(float(values.mean()))
        found["deviation"].append(float(values.std()))
    return found


def _standardise(week: FireWeek, standardisation: Standardisation) -> FireWeek:
    if week.covariates is None:
        return week
    mean, deviation = (np.array(standardisation[key])[:, None, None] for key in ("mean", "deviation"))
    missing = ~np.isfinite(week.covariates)
    # A band that never varied in training has no scale, and the model has learned nothing about it: it stays 0.
    values = np.divide(week.covariates - mean, deviation, out=np.zeros(missing.shape), where=~missing & (deviation > 0))
    return replace(week, covariates=np.concatenate([values, missing], axis=1, dtype=np.float32))


def _choose_test(weeks: list[FireWeek], rule: str, options: FireDataOptions, seed: int) -> Tested:
    """All alike where the rule cannot part the weeks."""
    if rule == "none":
        return np.zeros(len(weeks), bool)
    if rule == "year":
        years = [_year(week) for week in weeks]
        if not set(options.test_years) < set(years):
            raise InputError(
                f"data.fire.test_years is {options.test_years}, and the weeks are from {sorted(set(years))}. "
                "Name some of those, not all."
            )
        return np.isin(years, options.test_years or max(years))
    groups = np.arange(len(weeks))
    if rule == "place":
        if lost := [week.name for week in weeks if week.centre is None]:
            raise InputError(f"data.fire.split=place needs coordinates, and {lost[0]} has none. Use random.")
        tree = KDTree(to_space([week.centre for week in weeks]))
        groups = components(len(weeks), tree.query_pairs(options.separation, output_type="ndarray").T)

    # Groups come in random order, and each is taken if it still fits in the share.
    sizes = np.bincount(groups)
    room = min(max(1, round(options.test_share * len(weeks))), len(weeks) - 1)
    taken = []
    for group in np.random.default_rng(seed).permutation(len(sizes)):
        if sizes[group] <= room:
            taken.append(group)
            room -= sizes[group]
    return np.isin(groups, taken or sizes.argmin())


def _year(week: FireWeek) -> int:
    # WildfireSpreadTS files a fire of early January under its own year, though its images begin in December.
    if filed := re.match(r"(\d{4})_fire_", week.name):
        return int(filed[1])
    if week.start is None:
        raise InputError(f"data.fire.split=year needs dates, and {week.name} has none. Use random.")
    return int(week.start[:4])
