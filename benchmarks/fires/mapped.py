"""`reached` against mapped perimeters, beside a rule on the hot spots alone.

The model of spread is the bundled one, which saw no fire near a perimeter. The law of swept ground is fitted again
for each fire, on the other fires' perimeters.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from scipy import ndimage

from app import api
from app.config.fire import FireModelOptions
from app.config.load import load_config
from app.fire import swept
from app.fire.chain import add_swept, draw_ignitions
from app.fire.fire import Fire, close
from app.fire.training import FireModel
from benchmarks.common import DATA, Figures
from datamodules.fire.perimeters import read_perimeters
from datamodules.fire.whole import HotSpotFile

FOLDER = DATA / "fire/mapped"
SOURCES = "all", "suomi-npp"
FIFTHS = np.linspace(0, 0.8, 5)


def bundled() -> FireModel:
    return FireModel({}, FireModelOptions(), bundled=True)


def mean_and_error(values: Any) -> list[float]:
    return [float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))]


def reliability(chance: np.ndarray, truth: np.ndarray) -> Figures:
    """In each fifth of the probability scale."""
    table = pd.DataFrame({"said": chance, "found": truth}).groupby(np.digitize(chance, FIFTHS))
    return table.mean().assign(cells=table.size()).to_dict("list")


def fires(satellite: str) -> Iterator[tuple[str, Fire, np.ndarray]]:
    """The largest fire of each file, with its perimeter on its grid."""
    options = replace(load_config("fires").data.fire, satellite=satellite)
    for perimeter in sorted(read_perimeters(FOLDER / "perimeters.geojson", []), key=lambda each: each.name):
        file = HotSpotFile(FOLDER / f"{perimeter.name}.csv.gz", options)
        fire = file.fire(max(file.events, key=lambda event: len(event.spots)))
        yield perimeter.name, fire, perimeter.on(fire)


@cache
def histories(satellite: str) -> dict[str, tuple[Fire, np.ndarray, np.ndarray]]:
    model = bundled()
    found = {}
    for name, fire, truth in fires(satellite):
        end = fire.midnight(fire.last_day + 1)
        found[name] = fire, truth, draw_ignitions(model.fuelled(fire), model.law, end, np.random.default_rng(0))
    return found


def scores(satellite: str, scratch: Path) -> Figures:
    examples = [
        (name, swept.examples(fire, draws[::16], truth))
        for source in SOURCES
        for name, (fire, truth, draws) in histories(source).items()
    ]
    rows = {}
    pooled = []
    for name, (fire, truth, draws) in histories(satellite).items():
        slopes = swept.fit_swept([each for other, each in examples if other != name])
        reached = add_swept(fire, draws, slopes, np.random.default_rng(1)) < np.inf
        closing = ndimage.binary_fill_holes(close(fire.counts(fire.spots) > 0, 8))
        low, high = np.quantile(reached.sum((1, 2)), (0.05, 0.95))
        rows[name] = {"cells": truth.sum(), "lower": low, "upper": high}
        for kind, chance in {
            "reached": reached.mean(0),
            "ignited": (draws < np.inf).mean(0),
            "closing": closing,
        }.items():
            rows[name][f"overlap/{kind}"] = ((chance >= 0.5) & truth).sum() / ((chance >= 0.5) | truth).sum()
            rows[name][f"squared_error/{kind}"] = np.square(1.0 * chance - truth).sum() / truth.sum()
        near = reached.any(0) | truth  # the empty rest of the grid would flatter the lowest fifth
        pooled.append((reached.mean(0)[near], truth[near]))
    table = pd.DataFrame(rows).T
    for score in ("overlap", "squared_error"):
        table[f"{score}/reached less closing"] = table[f"{score}/reached"] - table[f"{score}/closing"]
    figures: Figures = {name: mean_and_error(values) for name, values in table.items() if "/" in name}
    return figures | {
        "fires": len(table),
        "areas within their band": int(table["cells"].between(table["lower"], table["upper"]).sum()),
        "reliability": reliability(*map(np.concatenate, zip(*pooled, strict=True))),
        "by fire": table[["cells", "lower", "upper", "overlap/reached", "overlap/closing"]].round(3).to_dict("list"),
    }


def five_spots(scratch: Path) -> Figures:
    """With the limits lowered that would leave so small a fire out."""
    data = {"path": DATA.parent / "faults/fire/five_spots/spots.csv", "fire": {"min_spots": 1}}
    run = api.infer("fires", data=data, wandb={"mode": "disabled"}, out=scratch / "run")
    return run.table("areas").query("forecast == 0")[["area_km2", "lower", "upper"]].iloc[-1].to_dict()


def picture(scratch: Path) -> Figures:
    """The docs' picture is the default command's."""
    run = api.infer("fires", data={"path": FOLDER / "black.csv.gz"}, wandb={"mode": "disabled"}, out=scratch / "run")
    areas = run.table("areas").query("forecast == 0")
    largest = areas.loc[areas["area_km2"].idxmax()]
    Image.open(run.folder / f"pictures/{largest['fire']}.png").convert("RGB").quantize(128).save("docs/fire.png")
    return largest[["area_km2", "lower", "upper"]].to_dict()
