"""Derived quantities, responses and scenarios in the report."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from app.answers.quantities import Quantity
from app.answers.responses import rate_at
from app.answers.scenarios import WhatIf
from app.model.arithmetic import Value
from app.model.declaration import Declaration
from app.model.study import StudyData
from app.reports.charts import INK, Chart, Curve, Noted, Section, band, colour
from app.reports.clock import Clock
from app.reports.words import arrowed

KINDS = {  # by how their names start
    "jumps ": " Jumps are counted over the time observed, whether seen or not.",
    "share of ": " A share is the part of them that one term caused.",
}


def derived_section(
    quantities: Sequence[Quantity], own: Mapping[str, Value], drawn: bool, clock: Clock, most_rows: int = 200
) -> Section:
    """`drawn` says whether the intervals rest on draws of the parameters."""

    def note(name: str) -> str:
        return f"= {own[name]}" if name in own else clock.units * name.startswith("mean stay")

    rows: list = [
        (Noted(arrowed(name), note(name)), *map(_rounded, figures)) for name, *figures in quantities[:most_rows]
    ]
    text = "With 95% intervals." if drawn else "At the values above, whose own uncertainty is left out."
    text += "".join(said for start, said in KINDS.items() if any(each.name.startswith(start) for each in quantities))
    text += " derived.csv has the rest." * (len(quantities) > most_rows)
    return Section("Derived quantities", text, header=Quantity._fields, rows=rows)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}") if abs(value) < 1000 else round(value, 0)


def scenarios_section(
    table: pd.DataFrame, plan: WhatIf, declaration: Declaration, clock: Clock, source: str, most_charts: int = 12
) -> Section:
    """The table counts the first jump that contacts can cause, or else the model's first."""
    counted = f"jumps {declaration.jump_name(*(declaration.contact_jumps or declaration.jumps)[0])}"
    charts = []
    for name in [counted, *declaration.states][:most_charts]:
        curves = []
        for at, (scenario, rows) in enumerate(table[table["name"] == name].groupby("scenario", sort=False)):
            time, mean, lower, upper = rows[["time", "mean", "lower", "upper"]].to_numpy().T
            shade = colour(at) if at else INK
            curves += [band(time, lower, upper, shade), Curve("line", time, mean, shade, str(scenario))]
        title = f"{arrowed(name).replace('jumps', 'Jumps', 1)}, added up" if name == counted else f"Nodes in {name}"
        charts.append(Chart(title, clock, curves, wide=name == counted, from_zero=True))
    last = table[(table["name"] == counted) & (table["time"] == plan.times[-1])].round(2).to_dict("records")
    cells = []
    for at, (each, row) in enumerate(zip(plan.scenarios, last, strict=True)):
        changes = [f"{name} becomes {value}" for name, value in each.parameters.items()]
        changes += [f"no contact in the layer {layer.strip('()')}" for layer in each.closed]
        mean = round(row["mean"], int(row["mean"] < 100))
        change = f"{row['change']:+.1f} ± {row['change_se']:.1f}" * (at > 0)
        cells.append([Noted(each.name, "; ".join(changes)), mean, row["lower"], row["upper"], change])
    text = (
        f"Each scenario starts from the inferred states at {clock.label(plan.times[0])}, and runs to "
        f"{clock.label(plan.times[-1])}. The table counts the {arrowed(counted)} in that time. "
        f"Bands and intervals hold 95% of {source} The change is that of the mean, with its Monte Carlo error."
    )
    return Section("What if", text, charts, ("scenario", "mean", "lower", "upper", "change"), cells)


def responses_section(table: pd.DataFrame, declaration: Declaration, study: StudyData) -> Section:
    """The truth of simulated data is drawn where a term is all of its jump's rate."""
    charts = []
    for at, rows in table.groupby("term"):
        jump = declaration.terms[int(str(at))].jump
        n, rate, lower, upper = rows[["n", "rate", "lower", "upper"]].to_numpy().T
        curves = [band(n, lower, upper, colour(0))] * bool(np.isfinite(lower).all()) + [
            Curve("line", n, rate, colour(0))
        ]
        if study.true_terms and sum(term.jump == jump for term in declaration.terms) == 1:
            truth = rate_at((term for term in study.true_terms if term.jump == jump), n, study.true_parameters)
            curves.append(Curve("dashed", n, truth, INK, "truth"))
        charts.append(
            Chart(f"Rate of {arrowed(declaration.jump_name(*jump))}, term {at}", "pressure n", curves, from_zero=True)
        )
    text = "Each term's rate at the pressures that occur, where covariates have no effect. A band holds 95% at each."
    return Section("Responses", text, charts)
