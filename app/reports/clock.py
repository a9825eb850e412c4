"""The data's time in words and on an axis: calendar dates if the data have them."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

Ticks = list[tuple[float, str]]
DAYS_APART, MONTHS_APART = (1, 2, 7, 14), (1, 2, 3, 6, 12, 24, 60, 120, 600)
FIRST_DATE, LAST_DATE = datetime(1000, 1, 1), datetime(9000, 1, 1)


@dataclass(frozen=True)
class Clock:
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
        if (moment := self._moment(time)) is None:
            return f"{self.axis} {time:.{max(digits, len(f'{time:.0f}'))}g}"
        return f"{moment.day} {moment:%b %Y}"

    def ticks(self, low: float, high: float, count: int) -> Ticks:
        first, last = self._moment(low), self._moment(high)
        if first is None or last is None:
            return number_ticks(low, high, count)
        if high - low < 2:
            return [(at, f"{self._moment(at):%d %b %H:%M}") for at in np.linspace(low, high, 3).tolist()]
        midnight = datetime(first.year, first.month, first.day)
        if days := next((days for days in DAYS_APART if high - low <= days * count), 0):
            moments, form = [midnight + timedelta(at * days) for at in range(count + 2)], "{0.day} {0:%b}"
        else:
            months = next((months for months in MONTHS_APART if high - low <= 30.5 * months * count), 12_000)
            numbers = range(first.year * 12 // months * months, last.year * 12 + 12, months)
            moments = [datetime(max(at // 12, 1), at % 12 + 1, 1) for at in numbers]
            form = "{0:%b %Y}" if months < 12 else "{0:%Y}"
        return [(low + (at - first) / timedelta(1), form.format(at)) for at in moments if first <= at <= last]

    def _moment(self, time: float) -> datetime | None:
        if self.origin is None:
            return None
        origin = datetime.fromisoformat(self.origin).replace(tzinfo=None)
        return (
            origin + timedelta(float(time)) if (FIRST_DATE - origin).days < time < (LAST_DATE - origin).days else None
        )


def number_ticks(low: float, high: float, count: int) -> Ticks:
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    spacing = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= count + 1)
    values = [index * spacing for index in range(math.ceil(low / spacing), math.floor(high / spacing) + 1)]
    return [(value, f"{value:.10g}") for value in values]
