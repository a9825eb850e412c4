"""The bundled weights' forecasts of the next day, on the fires of a file that they were not fitted on."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.config.load import load_config
from app.fire.whole.fire import Fire
from app.fire.whole.fitting import FitSettings, next_day_scores
from app.fire.whole.learning import fit_ongoing, with_interior
from app.fire.whole.parameters import Weights, named
from benchmarks.fire_mapped import save
from datamodules.fire.perimeters import read_perimeters
from datamodules.fire.selection import cut_fires, sample, split
from datamodules.fire.whole import HotSpotFile

CUTS = 40
REPEATS = 2  # a few large fires make most of the simulated count, which thus differs by a tenth between seeds


def scored(fires: list[Fire], repeats: int, rng: np.random.Generator) -> dict[str, float]:
    """Where some fires are ongoing, also as if none were."""
    weights, ongoing = Weights.bundled(), sum(fire.ongoing for fire in fires)
    scores = {"records": len(fires), "ongoing": ongoing, "repeats": repeats}
    found = next_day_scores(fires * repeats, weights, rng)
    if ongoing:
        as_new = next_day_scores(fires * repeats, replace(weights, ongoing=None), rng)
        found |= {f"taken_for_new/{name}": value for name, value in as_new.items()}
    return scores | {name: float(f"{value:.4g}") for name, value in found.items()}


def refitted(fires: list[Fire], rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """Is a misfit the model's or the season's? Each half of the ongoing fires is simulated by a fit to the other."""
    weights, found = Weights.bundled(), {}
    for half in (0, 1):
        own = fit_ongoing(
            [with_interior(fire) for fire in fires[1 - half :: 2]], weights.parameters, FitSettings.cut_rounds, rng
        )
        scores = next_day_scores(fires[half::2], replace(weights, ongoing=replace(weights, parameters=own)), rng)
        kept = {name: value for name, value in scores.items() if name.startswith("counts/")} | named(own)
        found[f"half {half}"] = {name: float(f"{value:.4g}") for name, value in kept.items()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("settings", nargs="*", help="as for --config fires")
    parser.add_argument(
        "--held-out", action="store_true", help="score what a fit holds out: whole, and cut in mid-life"
    )
    parser.add_argument("--refit", action="store_true", help="fit to half of the ongoing fires, and score the rest")
    arguments = parser.parse_intermixed_args()
    config = load_config("fires", arguments.settings)
    options, rng = config.data.fire, np.random.default_rng(config.seed)
    file, about = HotSpotFile(arguments.file, options), {"file": arguments.file.name, "settings": arguments.settings}
    if arguments.held_out:
        perimeters = read_perimeters(Path(options.perimeters), file.notes) if options.perimeters else []
        events = split(file.events, perimeters, options, config.seed, file.notes)[1]
        save("fire_bundled", about | scored([file.fire(each, options.train_days) for each in events], REPEATS, rng))
        save("fire_cut", about | scored(cut_fires(file, events, CUTS, config.seed), 1, rng))
    elif arguments.refit:
        save("fire_refit", about | refitted([file.fire(each) for each in file.events if each.is_ongoing()], rng))
    else:
        events = sample(file.events, options, config.seed, file.notes)
        save("fire_next_day", about | scored([file.fire(each) for each in events], 1, rng))


if __name__ == "__main__":
    main()
