"""`reached` against mapped perimeters, beside two rules on the hot spots alone, and between two seeds.

The model of spread is the bundled one, which saw no fire near a perimeter. The law of swept ground is fitted again
for each fire, on the other fires' perimeters.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from app.config.load import load_config
from app.fire.whole import swept
from app.fire.whole.chain import add_swept, close, draw_ignitions
from app.fire.whole.fire import Fire
from app.fire.whole.parameters import Weights
from benchmarks.common import RESULTS
from datamodules.fire.common import CELL_METRES
from datamodules.fire.perimeters import Perimeter, read_perimeters
from datamodules.fire.whole import HotSpotFile

ROOM = 40  # cells around a fire's grid, so that no part of a perimeter escapes the score
BINS = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])


def reliability(chance: np.ndarray, truth: np.ndarray) -> list[dict[str, float]]:
    bins = np.digitize(chance, BINS)
    return [
        {"cells": int(own.sum()), "said": round(float(chance[own].mean()), 4), "found": round(truth[own].mean(), 4)}
        for own in (bins == each for each in np.unique(bins))
    ]


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    return float((first & second).sum() / (first | second).sum())


def mean_and_error(values: Any) -> list[float]:
    return [round(float(np.mean(values)), 4), round(float(np.std(values, ddof=1) / np.sqrt(len(values))), 4)]


def save(name: str, results: dict[str, Any]) -> None:
    """One line for each entry."""
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    (RESULTS / f"{name}.json").write_text("{\n" + lines + "\n}\n")
    print(lines)


def rules(fire: Fire) -> dict[str, np.ndarray]:
    own = fire.counts(fire.spots) > 0
    union = np.any([fire.touched(day) for day in range(fire.first_day, fire.last_day + 1)], axis=0)
    return {"footprints": union, "closing": ndimage.binary_fill_holes(close(own, 8))}


def with_room(perimeter: Perimeter, fire: Fire) -> np.ndarray:
    a, b, x, d, e, y = fire.transform
    shape, shift = (fire.shape[0] + 2 * ROOM, fire.shape[1] + 2 * ROOM), ROOM * CELL_METRES
    return perimeter.on(replace(fire, shape=shape, transform=(a, b, x - shift, d, e, y + shift)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with perimeters.geojson, and FIRE.csv.gz for each fire in it")
    parser.add_argument("--every", type=int, default=1, help="run a second seed on every so many fires, by name")
    arguments = parser.parse_args()
    folder, options, weights = arguments.folder, load_config("fires").data.fire, Weights.bundled()
    cases, examples = list[tuple[Perimeter, Fire, list[np.ndarray]]](), {}
    for perimeter in sorted(read_perimeters(folder / "perimeters.geojson", []), key=lambda each: each.name):
        file = HotSpotFile(folder / f"{perimeter.name}.csv.gz", options)
        fire = file.fire(max(file.events, key=lambda event: len(event.spots)))
        end = fire.midnight(fire.last_day + 1)
        seeds = (0,) if len(cases) % arguments.every else (0, 1)
        draws = [draw_ignitions(fire, weights.parameters, end, np.random.default_rng(seed)) for seed in seeds]
        examples[perimeter.name] = swept.examples(fire, draws[0][::4], perimeter.on(fire))
        cases.append((perimeter, fire, draws))
        print(perimeter.name, flush=True)

    fires, pooled = {}, dict[str, list[tuple[np.ndarray, np.ndarray]]]()
    for perimeter, fire, draws in cases:
        slopes = swept.fit_swept([each for name, each in examples.items() if name != perimeter.name])
        histories = [add_swept(fire, each, slopes, np.random.default_rng(seed)) for seed, each in enumerate(draws, 2)]
        first, *second = ((each < np.inf).mean(0) for each in histories)
        maps = {"reached": first, "ignited": (draws[0] < np.inf).mean(0), **rules(fire)}
        maps, truth = {name: np.pad(1.0 * each, ROOM) for name, each in maps.items()}, with_room(perimeter, fire)
        scored = truth | np.pad(np.ones(fire.shape, bool), ROOM)
        areas = (histories[0] < np.inf).sum((1, 2))
        row: dict[str, Any] = {"cells": int(truth.sum()), "band": np.quantile(areas, (0.05, 0.95)).round().tolist()}
        row["burned"] = round(float(first.sum()))
        row["moved"] = int((np.abs(first - second[0]) > 0.3).sum()) if second else None
        for name, chance in maps.items():
            row[f"overlap/{name}"] = round(overlap(chance >= 0.5, truth), 4)
            row[f"brier/{name}"] = round(float(np.square(chance - truth)[scored].mean()), 5)
            pooled.setdefault(name, []).append((chance[scored], truth[scored]))
        row["brier/constant"] = round(float(truth[scored].var()), 5)
        fires[perimeter.name] = row

    column = {key: np.array([row[key] for row in fires.values()]) for key in row}
    results: dict[str, Any] = {key: mean_and_error(values) for key, values in column.items() if "/" in key}
    for score in ("overlap", "brier"):
        results[f"{score}/reached less closing"] = mean_and_error(
            column[f"{score}/reached"] - column[f"{score}/closing"]
        )
    moved, burned = (column[key][:: arguments.every].astype(int) for key in ("moved", "burned"))
    results["moved/pooled"] = round(moved.sum() / burned.sum(), 4)
    results["moved/worst"] = round((moved / burned).max(), 4)
    results["areas within their band"] = sum(row["band"][0] <= row["cells"] <= row["band"][1] for row in fires.values())
    for name in ("reached", "ignited", "closing", "footprints"):
        results[f"reliability/{name}"] = reliability(*map(np.concatenate, zip(*pooled[name], strict=True)))
    save("fire_mapped", results | fires)


if __name__ == "__main__":
    main()
