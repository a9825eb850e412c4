"""Recorded jumps against the numbers that the model expected."""

import numpy as np
from scipy.special import gammainc, gammaincc

from app.answers.exposure import Expected
from app.answers.quantities import jump_name
from app.model.declaration import Declaration
from app.reports.charts import Section
from app.reports.checks import MOST_CHARTS, TITLE, Comparison, comparison_chart, disagreement, verdict
from app.reports.clock import Clock
from app.reports.words import arrowed, joined


def recorded_section(
    found: list[Expected], declaration: Declaration, clock: Clock, tested: bool
) -> tuple[Section, list[str]]:
    """Also returns a warning, if they disagree. `tested` says whether the study has results besides."""
    charts, compared = [], []
    for each in found:
        jump, comparison = jump_name(declaration, each.source, each.target), _compare(each)
        state, own = declaration.states[each.source], Clock(None, clock.unit if clock.origin else clock.named)
        for low, high, *figures in zip(each.edges[:-1], each.edges[1:], *comparison, strict=True):
            stayed = f"after {low:g} to {high:g} {clock.units} in {state}"
            when = stayed if each.by_stay else f"from {clock.label(low)} to {clock.label(high)}"
            compared.append((f"{jump} {when}", Comparison(*figures)))
        title, middles = (
            f"{arrowed(jump)}{', by length of stay' * each.by_stay}",
            (each.edges[:-1] + each.edges[1:]) / 2,
        )
        chart = comparison_chart(title, middles, comparison, own if each.by_stay else clock)
        chart.x_label = f"{clock.units} in {state}" if each.by_stay else chart.x_label
        charts.append(chart)
    warnings = disagreement(compared, "recorded jumps", "; or its stays may need model.stages")
    text = (
        f"{verdict(warnings)} Each dot counts the recorded jumps in one period. The line is the number "
        "that the rates imply, given who was at risk and in contact. "
        "Under a model that fits, about 19 dots in 20 lie in their band."
    )
    stages = {term.source for term in declaration.terms if term.target in declaration.recorded} & dict(
        declaration.stages
    ).keys()
    staged = joined([declaration.states[at] for at in sorted(stages)])
    left_out = [f"Jumps out of {staged} are not checked, as the stay has stages."] * bool(stages)
    left_out += ["The results of visits are not checked in a study with recorded jumps."] * tested
    return Section(TITLE, text * bool(charts), charts[:MOST_CHARTS], points=left_out), warnings


def _compare(found: Expected) -> Comparison:
    """A Poisson test, on counts that are scaled down for the noise of the integral."""
    factor = 1 + found.noise / found.expected.clip(min=1e-300)
    count, mean = found.observed / factor, found.expected / factor
    # A bin with little time at risk may have had no probe at all, so none is taken to expect less than one jump.
    above = np.where(count > 0, gammainc(count.clip(min=1e-9), mean.clip(min=1)), 1.0)
    chance = 2 * np.minimum(above, gammaincc(count + 1, mean))
    return Comparison(np.full(len(count), np.inf), found.observed, found.expected, factor * found.expected, chance)
