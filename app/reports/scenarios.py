"""Scenarios in the report, each beside the one that changes nothing."""

import pandas as pd

from app.answers.quantities import jump_name
from app.answers.scenarios import Scenario, WhatIf
from app.model.declaration import Declaration
from app.reports.charts import INK, Chart, Curve, Noted, Section, band, colour
from app.reports.clock import Clock
from app.reports.words import arrowed

MOST_CHARTS = 12


def scenarios_section(
    table: pd.DataFrame, plan: WhatIf, declaration: Declaration, clock: Clock, source: str
) -> Section:
    """The table counts the first jump that contacts can cause, or else the model's first."""
    term = next((term for term in declaration.terms if term.contact is not None), declaration.terms[0])
    counted, charts = f"jumps {jump_name(declaration, term.source, term.target)}", []
    colours = {each.name: colour(at) if at else INK for at, each in enumerate(plan.scenarios)}
    for name in [counted, *declaration.states][:MOST_CHARTS]:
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
