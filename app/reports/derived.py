"""Derived quantities in the report."""

from collections.abc import Mapping, Sequence

from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import Quantity
from app.model.arithmetic import Value
from app.reports.charts import Noted, Section
from app.reports.clock import Clock
from app.reports.words import arrowed

MOST_ROWS = 80


def derived_sections(
    found: Sequence[Quantity], own: Mapping[str, Value], parameters: ParameterDraws, clock: Clock
) -> list[Section]:
    horizons = dict.fromkeys(each.cell[0] for each in found if each.cell)
    listed = _listed([each for each in found if not each.cell], own, parameters, clock)
    return [listed, *(_matrix(found, time, clock) for time in horizons)]


def _matrix(found: Sequence[Quantity], time: float, clock: Clock) -> Section:
    own = {each.cell[1:]: each for each in found if each.cell and each.cell[0] == time}
    cells = {
        place: f"{each.estimate:.3g}" + f" ({each.lower:.3g} to {each.upper:.3g})" * (each.lower <= each.upper)
        for place, each in own.items()
    }
    sources, targets = (list(dict.fromkeys(side)) for side in zip(*cells, strict=True))
    where = next(iter(own.values())).name.partition(f" over {time:g}")[2]
    span = f"{time:g} {clock.unit if time == 1 else clock.units}"
    text = f"The probability of being in each state {span} after starting in the state on the left{where}."
    rows = [[source, *(cells.get((source, target), "0") for target in targets)] for source in sources]
    return Section(f"After {span}", text, header=["from", *(f"in {state}" for state in targets)], rows=rows)


def _listed(
    quantities: Sequence[Quantity], own: Mapping[str, Value], parameters: ParameterDraws, clock: Clock
) -> Section:
    def note(each: Quantity) -> str:
        meaning = {"own": f"= {own.get(each.name)}", "stay": clock.units}.get(each.kind, "")
        return "; ".join(filter(None, [meaning, "rough interval" * each.rough]))

    rows: list[list[str | float | Noted]] = [
        [Noted(arrowed(each.name), note(each)), *map(_rounded, (each.estimate, each.lower, each.upper))]
        for each in quantities[:MOST_ROWS]
    ]
    text = "With 95% intervals." if parameters.draws else "At the values above, whose own uncertainty is left out."
    if any(each.kind == "count" for each in quantities):
        text += " Jumps are counted over the time observed, whether seen or not."
    if any(each.kind == "share" for each in quantities):
        text += " A share is the part of them that one term caused."
    text += " derived.csv has the rest." * (len(quantities) > MOST_ROWS)
    return Section("Derived quantities", text, header=("name", "estimate", "lower", "upper"), rows=rows)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}") if abs(value) < 1000 else round(value, 0)
