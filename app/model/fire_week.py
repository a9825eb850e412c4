"""One fire, seen once a day on a square grid."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float32, Int8

UNOBSERVED = -1


@dataclass(frozen=True, eq=False)
class FireWeek:
    name: str  # unique in its data set, and safe as a file name
    fire: Int8[np.ndarray, "day row column"]  # 1 detected, 0 not detected, or UNOBSERVED
    # The standardised bands with missing values as 0, then one channel per band that is 1 where it was missing.
    covariates: Float32[np.ndarray, "day band row column"] | None = None
    start: str | None = None  # YYYY-MM-DD
    crs: str | None = None  # WKT or a PROJ string
    # (a, b, c, d, e, f) as rasterio.Affine takes them: x = a column + b row + c, y = d column + e row + f.
    transform: tuple[float, ...] | None = None
    centre: tuple[float, float] | None = None  # latitude, longitude; for splitting by place, never for a model
