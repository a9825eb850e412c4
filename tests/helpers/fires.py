import numpy as np
import pandas as pd
import pytest
import torch

from app.config.data import DataOptions
from app.config.fire import FireDataOptions, FireModelOptions
from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.fire.paper.grid import Grid
from app.fire.paper.method import build_fire_method
from app.fire.paper.model import PaperModel
from app.fire.training import FireModel
from datamodules.fire.load import load_weeks
from datamodules.fire.week import FireWeek
from datamodules.fire.whole import HotSpotFile

BUNDLED = FireModel({}, FireModelOptions(), bundled=True)
LAW = BUNDLED.law
EAST = 0.0044  # degrees in a cell, at 40 north
TINY_UTAE = {
    "encoder_widths": [4, 4],
    "decoder_widths": [4, 4],
    "start_encoder_widths": [4],
    "start_decoder_widths": [4],
    "rate_attention": 4,
    "attention": 4,
    "heads": 2,
}
PAPER = {"networks": "utae", "strict": True, "start": "prior", **TINY_UTAE}


def random_week(seed=0, days=4, rows=5, columns=6, bands=2):
    random = np.random.default_rng(seed)
    fire = (random.random((days, rows, columns)) < 0.3).astype(np.int8)
    covariates = random.normal(size=(days, bands, rows, columns)).astype(np.float32) if bands else None
    return FireWeek(f"week_{seed}", fire, covariates)


def shaken(module, size=0.1):
    """Many weights start at 0, which would hide what an input can reach."""
    with torch.no_grad():
        for weight in module.parameters():
            weight += size * torch.randn_like(weight)
    return module


def fire_system(week, **options):
    torch.manual_seed(0)
    options = FireModelOptions(**options)
    return shaken(PaperModel(Grid.of(week, options), options))


def fire_method(model, method="twistnet-kl", **options):
    options = InferenceOptions(method, **{"particles": 3, "guide_iterations": 2, **options})
    return shaken(build_fire_method(model, options, NetworkOptions(width=4, table_width=4)))


def front(days=4, times=("0930", "2030"), satellite="N", north=40.0, west=-120.0):
    """Five hot spots abreast, which move one cell east with each day."""
    rows = [
        (north + 0.0034 * row, west + EAST * day, f"2024-07-{day + 1:02d}", time, satellite)
        for day in (range(days) if isinstance(days, int) else days)
        for time in times
        for row in range(5)
    ]
    return pd.DataFrame(rows, columns=["latitude", "longitude", "acq_date", "acq_time", "satellite"])


def saved(folder, *tables):
    pd.concat(tables).to_csv(folder / "spots.csv", index=False)
    return folder / "spots.csv"


def weeks_in(path, kind, seed=0, standardisation=None, encoding=None, **options):
    data = DataOptions(kind=kind, path=path and str(path), encoding=encoding, fire=FireDataOptions(**options))
    return load_weeks(data, seed, standardisation)


def only_fire(path, encoding=None, **options):
    file = HotSpotFile(path, FireDataOptions(**{"min_cells": 5, "link_days": 4, **options}), encoding)
    return file.fire(file.events[0]), file.notes


def hours(fire):
    return np.rint((fire.passes.time + fire.origin - fire.first_day) * 24 * 2) / 2


def geotiff(path, values, dates=(), west=-120.5, pixel=0.01):
    rasterio = pytest.importorskip("rasterio")
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine(pixel, 0, west, 0, -pixel, 40.5), "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", *values.shape[:0:-1], len(values), **grid) as image:
        image.write(values)
        image.descriptions = dates or [None]
    return str(path)
