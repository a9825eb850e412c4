"""Which satellites passed over a place, and when. A hot-spot table shows a pass only by the rows that it gave."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.fire.whole.fire import TICKS
from datamodules.fire.common import to_space

SAME_PASS = 25 * TICKS // 1440  # ticks; one orbit takes 100 minutes
WITNESS_KM = 500.0  # a row this near shows that the pass covered the place too: a swath is 2,300 to 3,000 km wide


class PassLog:
    """Built from every row of a file, for a row that is no fire still shows its pass."""

    def __init__(self, rows: pd.DataFrame, covered: Int[np.ndarray, " day"]) -> None:
        coarse = rows.assign(latitude=rows["latitude"].round(), longitude=rows["longitude"].round())
        columns = ["tick", "satellite", "pixel", "latitude", "longitude"]
        self.witnesses = coarse[columns].drop_duplicates().sort_values("tick", ignore_index=True)
        self.points = to_space(self.witnesses["latitude"].to_numpy(), self.witnesses["longitude"].to_numpy())
        self.covered = covered

    def over(
        self, point: Float[np.ndarray, " 3"], own: pd.DataFrame, start: int, end: int
    ) -> tuple[pd.DataFrame, Int[np.ndarray, " spot"]]:
        """The passes (tick, satellite, pixel) from tick `start` to `end`, and the pass of each row of `own`."""
        during = slice(*self.witnesses["tick"].searchsorted([start, end]))
        near = np.linalg.norm(self.points[during] - point, axis=1) < WITNESS_KM
        rows = pd.concat([own, self.witnesses[during][near]], ignore_index=True)[["tick", "satellite", "pixel"]]
        rows = rows.sort_values(["satellite", "tick"], kind="stable")
        rows["overpass"] = ((rows["tick"].diff() > SAME_PASS) | (rows["satellite"].diff() != 0)).cumsum() - 1
        # The fire's own rows come first, and so give the pass its time.
        passes = rows.sort_index().groupby("overpass").first()
        passes = pd.concat([passes, self._blank(passes, end)], ignore_index=True).sort_values("tick", kind="stable")
        return passes, np.argsort(passes.index)[rows["overpass"].sort_index().to_numpy()[: len(own)]]

    def _blank(self, passes: pd.DataFrame, end: int) -> pd.DataFrame:
        """A day that the file covers, with no row near, had the passes of the last day that has some."""
        days = passes["tick"].to_numpy() // TICKS
        silent = self.covered[(self.covered > days.min()) & (self.covered * TICKS < end) & ~np.isin(self.covered, days)]
        copies = [passes[:0]]
        for day in silent:
            last = days[days < day].max()
            copies.append(passes[days == last].assign(tick=lambda same, by=(day - last) * TICKS: same["tick"] + by))
        blank = pd.concat(copies)
        return blank[blank["tick"] < min(end, self.witnesses["tick"].iloc[-1] + 1)]


def outages(rows: pd.DataFrame) -> dict[str, Int[np.ndarray, " day"]]:
    """For each satellite that has any, the days with rows from others and none from it."""
    days = np.unique(rows["day"])
    missed = {name: np.setdiff1d(days, own) for name, own in rows.groupby("name")["day"]}
    return {name: absent for name, absent in missed.items() if len(absent)}
