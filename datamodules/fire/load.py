"""Read fire weeks of any kind, split them and standardise their covariates."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.fire import KINDS, FireDataOptions
from app.model.study import Study
from datamodules.base import StudyDataModule
from datamodules.fire.arrays import read_arrays
from datamodules.fire.common import components, to_space
from datamodules.fire.events import read_events
from datamodules.fire.simulated import simulate_weeks
from datamodules.fire.week import UNOBSERVED, FireWeek
from datamodules.fire.wildfirespreadts import read_wildfirespreadts

Standardisation = dict[str, list[float]]  # "mean" and "deviation" per band; both empty without covariates


@dataclass(frozen=True)
class FireData:
    train: list[FireWeek]
    test: list[FireWeek]
    notes: list[str]  # for the user: what was read and what was left out
    standardisation: Standardisation
    simulated: bool
    held_out: bool  # False where the weeks were not split, so that `train` and `test` are the same weeks


def load_weeks(
    kind: str,
    path: str | None,
    options: FireDataOptions,
    seed: int,
    standardisation: Standardisation | None = None,
    encoding: str | None = None,
) -> FireData:
    """With no path, simulate. Pass a fitted model's `standardisation` to put new data on its scale."""
    weeks, tested, notes = _read(kind, path, options, seed, encoding)
    if options.max_weeks is not None and len(weeks) > options.max_weeks:
        notes.append(f"Using a random {options.max_weeks} of the {len(weeks)} weeks (data.fire.max_weeks).")
        sample = np.sort(np.random.default_rng(seed).choice(len(weeks), options.max_weeks, replace=False))
        weeks = [weeks[index] for index in sample]
        tested = None if tested is None else tested[sample]
    if not options.covariates or (standardisation is not None and not standardisation["mean"]):
        if weeks[0].covariates is not None:
            notes.append("The covariates are not used: the model is one without them.")
        weeks = [replace(week, covariates=None) for week in weeks]
    if unobserved := sum(int((week.fire == UNOBSERVED).all((1, 2)).sum()) for week in weeks):
        notes.append(f"Unobserved days in these weeks, neither fitted nor scored: {unobserved}.")

    rule = options.split
    if rule == "auto":
        rule = "place" if kind != "wildfirespreadts" and weeks[0].centre else "random"
    described = "the file's own"
    if tested is None or options.split != "auto":
        tested = choose_test(weeks, rule, options, seed)
        described = rule
    if options.validate and _parted(tested):
        notes.append(f"Validation: {tested.sum()} test weeks are set aside, and the train weeks are split again.")
        weeks = [weeks[index] for index in np.flatnonzero(~tested)]
        tested = choose_test(weeks, rule, replace(options, test_years=[]), seed)
        described = rule
    held_out = _parted(tested)
    train, test = (np.flatnonzero(side) if held_out else np.arange(len(weeks)) for side in (~tested, tested))
    notes.append(
        f"Split ({described}): {len(train)} train and {len(test)} test weeks."
        if held_out
        else f"No weeks are held out (split: {described}; weeks: {len(weeks)}). The same weeks serve for training "
        "and scoring, so a model fitted on them shows its fit, not its skill."
    )

    if standardisation is None:
        standardisation = _measure([weeks[index] for index in train], notes)
    bands = 0 if weeks[0].covariates is None else weeks[0].covariates.shape[1]
    if bands != len(standardisation["mean"]):
        raise InputError(
            f"{path or 'The simulation'} gives {bands} covariate bands, and the model was fitted on "
            f"{len(standardisation['mean'])}. Give it the same bands, or fit with data.fire.covariates=false."
        )
    weeks = [_standardise(week, standardisation) for week in weeks]
    return FireData([weeks[i] for i in train], [weeks[i] for i in test], notes, standardisation, path is None, held_out)


def _read(
    kind: str, path: str | None, options: FireDataOptions, seed: int, encoding: str | None
) -> tuple[list[FireWeek], Bool[np.ndarray, " week"] | None, list[str]]:
    if kind not in KINDS:
        raise InputError(f"data.kind={kind} is not a kind of fire data. Use one of {', '.join(KINDS)}.")
    if kind == "fires":
        raise InputError("data.kind=fires gives whole fires, not weeks. Use detections, or --config fires.")
    if options.rasters or options.perimeters or options.bounds:
        raise InputError("data.fire.rasters, perimeters and bounds are for whole fires. Use --config fires.")
    if path is None:
        weeks, notes = simulate_weeks(options, seed)
        return weeks, None, notes
    source = Path(path).expanduser()
    if not source.exists():
        raise InputError(f"data.path: {path} does not exist. Correct it, or leave it out to simulate fires.")
    if kind == "weeks":
        return read_arrays(source)
    weeks, notes = (
        read_events(source, options, encoding) if kind == "detections" else read_wildfirespreadts(source, options)
    )
    return weeks, None, notes


def _parted(tested: Bool[np.ndarray, " week"]) -> bool:
    return bool(tested.any() and not tested.all())


def _measure(train: list[FireWeek], notes: list[str]) -> Standardisation:
    stacks = [week.covariates for week in train if week.covariates is not None]
    means = []
    deviations = []
    for band in range(stacks[0].shape[1] if stacks else 0):
        values = np.concatenate([stack[:, band][np.isfinite(stack[:, band])] for stack in stacks], dtype=np.float64)
        if not len(values):
            notes.append(f"Band {band} is missing everywhere in the train weeks, so it is not used.")
        means.append(float(values.mean()) if len(values) else 0.0)
        deviations.append(float(values.std()) if len(values) else 0.0)
    return {"mean": means, "deviation": deviations}


def _standardise(week: FireWeek, standardisation: Standardisation) -> FireWeek:
    if week.covariates is None:
        return week
    mean, deviation = (np.array(standardisation[key])[:, None, None] for key in ("mean", "deviation"))
    missing = ~np.isfinite(week.covariates)
    # A band that never varied in training has no scale, and the model has learned nothing about it: it stays 0.
    values = np.zeros(missing.shape)
    np.divide(week.covariates - mean, deviation, out=values, where=~missing & (deviation > 0))
    return replace(week, covariates=np.concatenate([values, missing], axis=1, dtype=np.float32))


class FireDataModule(StudyDataModule):
    def __init__(self, options: DataOptions, seed: int, standardisation: Standardisation | None = None) -> None:
        super().__init__(seed=seed)
        self.options = options
        self.standardisation = standardisation

    @cached_property
    def weeks(self) -> FireData:
        options = self.options
        seed = self.seed if options.seed is None else options.seed
        return load_weeks(options.kind, options.path, options.fire, seed, self.standardisation, options.encoding)

    def load(self) -> Study:
        train = [week.group() for week in self.weeks.train]
        test = [week.group() for week in self.weeks.test] if self.weeks.held_out else train
        return Study(train, test, notes=self.weeks.notes)


def choose_test(weeks: list[FireWeek], rule: str, options: FireDataOptions, seed: int) -> Bool[np.ndarray, " week"]:
    """All False where the rule cannot part the weeks."""
    if rule == "none":
        return np.zeros(len(weeks), bool)
    if rule == "year":
        return _by_year(weeks, options.test_years)
    groups = _places(weeks, options.separation) if rule == "place" else np.arange(len(weeks))
    return _whole_groups(groups, options.test_share, seed)


def _by_year(weeks: list[FireWeek], wanted: list[int]) -> Bool[np.ndarray, " week"]:
    years = np.array([_year(week) for week in weeks])
    present = sorted(set(years.tolist()))
    if not wanted:
        return (years == present[-1]) & (len(present) > 1)
    if not set(wanted) < set(present):
        raise InputError(
            f"data.fire.test_years is {list(wanted)}, and the weeks are from {present}. Name some of those, not all."
        )
    return np.isin(years, wanted)


def _year(week: FireWeek) -> int:
    # WildfireSpreadTS files a fire of early January under its own year, though its images begin in December.
    if filed := re.match(r"(\d{4})_fire_", week.name):
        return int(filed[1])
    if week.start is None:
        raise InputError(f"data.fire.split=year needs dates, and {week.name} has none. Use data.fire.split=random.")
    return int(week.start[:4])


def _places(weeks: list[FireWeek], separation: float) -> Int[np.ndarray, " week"]:
    for week in weeks:
        if week.centre is None:
            raise InputError(
                f"data.fire.split=place needs coordinates, and {week.name} has none. Use data.fire.split=random."
            )
    points = to_space(*np.array([week.centre for week in weeks]).T)
    return components(KDTree(points).query_pairs(separation, output_type="ndarray"), len(weeks))


def _whole_groups(groups: Int[np.ndarray, " week"], share: float, seed: int) -> Bool[np.ndarray, " week"]:
    """Groups in random order, each taken if it still fits in the share."""
    sizes = np.bincount(groups)
    if len(sizes) == 1:
        return np.zeros(len(groups), bool)
    room = min(max(1, round(share * len(groups))), len(groups) - 1)
    taken = []
    for group in np.random.default_rng(seed).permutation(len(sizes)):
        if sizes[group] <= room:
            taken.append(group)
            room -= sizes[group]
    return np.isin(groups, taken or [sizes.argmin()])
