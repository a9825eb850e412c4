"""A user's rasters and winds as the covariates of fires."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.common.errors import InputError
from app.common.text import listing
from app.config.data import DataOptions
from app.fire.fire import Fire
from app.fire.network import Scales
from datamodules.fire.rasters import Layers, Raster, burnable
from datamodules.fire.winds import Winds


class Covariates:
    """`measure` scales them on the train fires, and `attach` gives them to a fire."""

    def __init__(self, data: DataOptions) -> None:
        self.options = options = data.fire
        rasters = sorted((Raster(Path(path), options) for path in options.rasters), key=lambda each: bool(each.days))
        self.sources: list[Raster | Winds] = [*rasters, *([Winds(data)] if options.winds else [])]
        self.gaps: dict[str, set[str]] = {}  # the fires on which a source lacks values
        names = [raster.name for raster in rasters]
        if any(sum(source.gives(name) or source.name == name for source in self.sources) > 1 for name in names):
            raise InputError(
                "data.fire.rasters: a file's name, which names the covariate, is another's too. Rename it."
            )
        if unknown := sorted(
            {*options.directions, *options.categories, *filter(None, [options.elevation])} - set(names)
        ):
            raise InputError(
                f"data.fire.directions, categories or elevation names {listing(unknown)}, but the rasters are {names}."
            )

    def measure(self, fires: Sequence[Fire]) -> Scales:
        """Numbers are standardised. Shares of classes, sines and cosines are only centred."""
        scales = {}
        for source in self.sources:
            found = [source.on(fire, int(fire.passes.time[-1]) + 1) for fire in fires]
            centred = isinstance(source, Raster) and (source.direction or source.classes)
            varies = False
            for name in sorted(set().union(*found)):
                values = np.concatenate([_layer(layers, name).ravel() for layers in found if layers], dtype=float)
                if len(values := values[np.isfinite(values)]):
                    scales[name] = [float(values.mean()), 1.0 if centred else float(values.std()) or 1.0]
                    varies |= np.ptp(values) > 0
            if not varies:
                raise InputError(f"{source.path} is missing or constant wherever and whenever the fires burn.")
        return scales

    def check(self, scales: Scales) -> None:
        """That the sources are those of the fit."""
        given = [list(filter(source.gives, scales)) for source in self.sources]
        if not all(given) or [name for names in given for name in names] != list(scales):
            raise InputError(
                f"data.fire.rasters: the weights were fitted with {listing(list(scales)) or 'no covariates'}. Give the "
                "rasters and winds of that fit, in its order, or run app.fit with these."
            )

    def attach(self, fire: Fire, scales: Scales, ahead: int = 22) -> Fire:
        """For so many days `ahead` of the last pass: by default, more than any forecast needs.

        A missing value takes the mean.
        """
        blocks = []
        for source in self.sources:
            layers = source.on(fire, int(fire.passes.time[-1]) + ahead + 1) or {"": np.full((1, 1), np.nan)}
            names = filter(source.gives, scales)
            block = np.dstack([(_layer(layers, name) - scales[name][0]) / scales[name][1] for name in names])
            cells = np.ravel_multi_index(fire.spots.cells, fire.shape) % block.shape[1]
            if np.isnan(block[: int(fire.spot_times[-1]) + 1, cells]).any():
                self.gaps.setdefault(source.name, set()).add(fire.name)
            blocks.append(np.nan_to_num(block).astype(np.float32))
        return replace(fire, covariates=blocks, burnable=burnable(self.options, fire))

    def notes(self) -> list[str]:
        """For the user, once the fires have their covariates."""
        return [
            f"The covariate {name} lacks values where or when these fires burn, and its mean is used: "
            f"{listing(sorted(fires), 5)}."
            for name, fires in self.gaps.items()
        ]


def _layer(layers: Layers, name: str) -> np.ndarray:
    """A class that a grid lacks has the share 0 there."""
    return layers.get(name, 0 * next(iter(layers.values())))
