"""Derived quantities and scenarios in the report."""

from collections.abc import Mapping, Sequence

import pandas as pd

from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import Quantity, jump_name
from app.answers.scenarios import Scenario, WhatIf
from app.model.arithmetic import Value
from app.model.declaration import Declaration
from app.reports.charts import INK, Chart, Curve, Noted, Section, band, colour
from app.reports.clock import Clock
from app.reports.words import arrowed


def derived_sections(
    found: Sequence[Quantity], own: Mapping[str, Value], parameters: ParameterDraws, clock: Clock
) -> list[Section]:
    """The list of quantities, then the transition probabilities over each horizon."""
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
    quantities: Sequence[Quantity],
    own: Mapping[str, Value],
    parameters: ParameterDraws,
    clock: Clock,
    most_rows: int = 80,
) -> Section:
    def note(each: Quantity) -> str:
        return {"own": f"= {own.get(each.name)}", "stay": clock.units}.get(each.kind, "")

    rows: list[list[str | float | Noted]] = [
        [Noted(arrowed(each.name), note(each)), *map(_rounded, (each.estimate, each.lower, each.upper))]
        for each in quantities[:most_rows]
    ]
    text = "With 95% intervals." if parameters.draws else "At the values above, whose own uncertainty is left out."
    if any(each.kind == "count" for each in quantities):
        text += " Jumps are counted over the time observed, whether seen or not."
    if any(each.kind == "share" for each in quantities):
        text += " A share is the part of them that one term caused."
    text += " derived.csv has the rest." * (len(quantities) > most_rows)
    return Section("Derived quantities", text, header=("name", "estimate", "lower", "upper"), rows=rows)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}") if abs(value) < 1000 else round(value, 0)


def scenarios_section(
    table: pd.DataFrame, plan: WhatIf, declaration: Declaration, clock: Clock, source: str, most_charts: int = 12
) -> Section:
    """The table counts the first jump that contacts can cause, or else the model's first."""
    term = next((term for term in declaration.terms if term.contact is not None), declaration.terms[0])
    counted = f"jumps {jump_name(declaration, term.source, term.target)}"
    charts = []
    colours = {each.name: colour(at) if at else INK for at, each in enumerate(plan.scenarios)}
    for name in [counted, *declaration.states][:most_charts]:
        curves = []
        for scenario, rows in table[table["name"] == name].groupby("scenario", sort=False):
            time, mean, lower, upper = (rows[column].to_numpy() for column in ("time", "mean", "lower", "upper"))
            shade = colours[str(scenario)]
            curves += [band(time, lower, upper, shade), Curve("line", time, mean, shade, str(scenario))]
        title = f"{arrowed(name).replace('jumps', 'Jumps', 1)}, added up" if name == counted else f"Nodes in {name}"
        charts.append(Chart(title, clock.axis, curves, wide=name == counted, from_zero=True, clock=clock))
    last = table[(table["name"] == counted) & (table["time"] == plan.times[-1])].round(2).to_dict("records")
    cells = [
        [
            Noted(each.name, _changes(each)),
            round(row["mean"], int(row["mean"] < 100)),
            row["lower"],
            row["upper"],
            f"{row['change']:+.1f} ± {row['change_se']:.1f}" * (at > 0),
        ]
        for at, (each, row) in enumerate(zip(plan.scenarios, last, strict=True))
    ]
    text = (
        f"Each scenario starts from the inferred states at {clock.label(plan.times[0])}, and runs to "
        f"{clock.label(plan.times[-1])}. The table counts the {arrowed(counted)} in that time. "
        f"Bands and intervals hold 95% of {source} The change is that of the mean, with its Monte Carlo error."
    )
    return Section("What if", text, charts, ("scenario", "mean", "lower", "upper", "change"), cells)


def _changes(scenario: Scenario) -> str:
    changes = [f"{name} becomes {value}" for name, value in scenario.parameters.items()]
    return "; ".join(changes + [f"no contact in the layer {layer.strip('()')}" for layer in scenario.closed])
