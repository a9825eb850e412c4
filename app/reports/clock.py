"""The data's time in words and on an axis: calendar dates if the data have them."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np


@dataclass(frozen=True)
class Clock:
    """How a study's times are named."""

    origin: str | None = None  # the date of time 0; times are then days
    named: str | None = None  # the unit of time, in the singular

    @property
    def unit(self) -> str:
        return "day" if self.origin else self.named or "unit of time"

    @property
    def units(self) -> str:
        return f"{self.unit}s" if self.origin or self.named else "units of time"

    @property
    def axis(self) -> str:
        return "date" if self.origin else self.named or "time"

    def label(self, time: float, digits: int = 6) -> str:
        if self.origin is None:
            return f"{self.axis} {time:.{max(digits, len(f'{time:.0f}'))}g}"
        moment = self._moment(time)
        return f"{moment.day} {moment:%b %Y}"

    def ticks(self, low: float, high: float, most: int) -> tuple[np.ndarray, list[str]]:
        """Round dates between these times: their own times, and their labels."""
        from matplotlib import dates  # slow to import

        locator = dates.AutoDateLocator(minticks=1 + most // 3, maxticks=most)
        first = self._moment(low)
        days = locator.tick_values(first, self._moment(high))
        times = days - dates.date2num(first) + low
        inside = np.flatnonzero((low <= times) & (times <= high))
        inside = inside[:: 1 + len(inside) // most]  # the locator may give more, whose labels would overlap
        return times[inside], dates.AutoDateFormatter(locator).format_ticks(days[inside])

    def _moment(self, time: float) -> datetime:
        """It stops at the ends of the calendar, which a term's `start` or `end` may pass."""
        origin = datetime.fromisoformat(str(self.origin)).replace(tzinfo=None)
        return origin + timedelta(float(np.clip(time, (datetime.min - origin).days + 1, (datetime.max - origin).days)))
