"""Read fire weeks of any kind, split them and standardise their covariates."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from app.common.errors import InputError
from app.config.fire import KINDS, FireDataOptions
from datamodules.fire.arrays import read_arrays
from datamodules.fire.events import read_events
from datamodules.fire.simulated import simulate_weeks
from datamodules.fire.splits import choose_test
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
        weeks, tested = [weeks[index] for index in sample], None if tested is None else tested[sample]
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
        tested, described = choose_test(weeks, rule, options, seed), rule
    if options.validate and _parted(tested):
        notes.append(f"Validation: {tested.sum()} test weeks are set aside, and the train weeks are split again.")
        weeks = [weeks[index] for index in np.flatnonzero(~tested)]
        tested, described = choose_test(weeks, rule, replace(options, test_years=[]), seed), rule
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
    means, deviations = [], []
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
