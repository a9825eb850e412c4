"""Observed results and recorded jumps against what the model expected, and whether they differ beyond chance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import betainc, gammainc, gammaincc

from app.answers.exposure import Expected
from app.answers.stays import NodeIndex
from app.inference.smc.predictive import Predictions
from app.model.declaration import Declaration
from app.reports.charts import Chart, Curve, Section, band, colour
from app.reports.clock import Clock
from app.reports.words import arrowed, joined

TITLE = "Observed against expected"


class Comparison(NamedTuple):
    """Of one outcome, in each of some sets of results."""

    size: Int[np.ndarray, " set"]
    observed: Float[np.ndarray, " set"]
    expected: Float[np.ndarray, " set"]
    variance: Float[np.ndarray, " set"]
    chance: Float[np.ndarray, " set"]  # of so large a difference, to either side


def compare(sets: np.ndarray, seen: np.ndarray, chances: np.ndarray, clusters: np.ndarray, least: float) -> Comparison:
    """A binomial test, on counts that are scaled down as far as results of one cluster err together."""
    size, observed, expected = (np.bincount(sets, each) for each in (None, seen, chances))
    variance = np.bincount(sets, chances * (1 - chances))
    pair = np.unique(sets * (clusters.max() + 1) + clusters, return_inverse=True)[1]
    residuals = seen - chances - ((observed - expected) / size)[sets]
    clustered = np.bincount(sets, residuals * np.bincount(pair, residuals)[pair])  # the squares of the clusters' sums
    apart = np.bincount(sets, residuals**2)
    factor = np.maximum(least, clustered / apart.clip(min=1e-9))
    hits = observed / factor
    misses = (size - observed) / factor
    share = (expected / size).clip(0, 1)
    above = np.where(hits > 0, betainc(hits.clip(min=1e-9), misses + 1, share), 1.0)
    below = np.where(misses > 0, betainc(misses.clip(min=1e-9), hits + 1, 1 - share), 1.0)
    return Comparison(size, observed, expected, factor * variance, 2 * np.minimum(above, below))


def expected_section(
    predictions: list[Predictions],
    declaration: Declaration,
    node_index: NodeIndex,
    clock: Clock,
    scope: str,
    most_charts: int = 12,
    inflation: float = 2.0,
    fewest_clusters: int = 20,
) -> tuple[Section, list[str]]:
    """Also returns a warning, if they disagree.

    Where each prediction leans on the neighbours' results, a count's variance is at least `inflation` times as large.
    """
    charts = []
    tested = []
    coupled = bool(declaration.channels) and node_index.size > len(node_index.groups)
    least = inflation if coupled else 1.0
    cluster = node_index.group if len(node_index.groups) >= fewest_clusters else np.arange(node_index.size)
    for test, found in zip(declaration.labelled_tests, predictions, strict=True):
        outcomes = test.outcomes
        found = Predictions(*(column[found.seen < len(outcomes)] for column in found))  # none that stands for several
        if not len(found.times):
            continue
        bins, periods, times = _by_time(found.times, clock)
        found_sets = [(bins, periods), (0 * bins, ["in all"]), _by_last_result(found, outcomes)]
        for index, result in list(enumerate(outcomes))[len(outcomes) == 2 :]:  # of two, one says it all
            title = f"{test.column} = {result}"
            chances = found.probabilities[:, index].clip(0, 1)
            for sets, names in found_sets:
                comparison = compare(sets, found.seen == index, chances, cluster[found.nodes], least)
                tested += [(f"{title} {name}", Comparison(*own)) for name, *own in zip(names, *comparison, strict=True)]
                if sets is bins:
                    charts.append(_comparison_chart(title, times, comparison, clock))
    warnings = disagreement(tested, "results", "; or some results may date a jump, which needs model.recorded")
    text = (
        f"{_conclusion(warnings)} Each result is predicted from the node's own earlier results"
        f"{' and the inferred states of its contacts' * coupled}. "
        f"Under a model that fits, about 19 dots in 20 lie in their band.{scope}"
    )
    text += f" The first {most_charts} of {len(charts)} results are drawn." * (len(charts) > most_charts)
    return Section(TITLE, text, charts[:most_charts]), warnings


def _by_time(times: np.ndarray, clock: Clock, count: int = 12) -> tuple[np.ndarray, list[str], np.ndarray]:
    cuts = np.unique(times)
    if len(cuts) > 2 * count:
        cuts = np.quantile(times, np.linspace(0, 1, count + 1)[1:], method="higher")
    bins = np.unique(np.searchsorted(cuts, times), return_inverse=True)[1]
    middles = np.bincount(bins, times) / np.bincount(bins)
    return bins, [f"around {clock.label(time, 3)}" for time in middles], middles


def _by_last_result(found: Predictions, outcomes: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    follows = np.append(False, (np.diff(found.nodes) == 0) & (np.diff(found.times) > 0))
    kinds, sets = np.unique(np.where(follows, np.roll(found.seen, 1), len(outcomes)), return_inverse=True)
    names = [*(f"after the result {outcome}" for outcome in outcomes), "as a first or repeated result"]
    return sets, [names[kind] for kind in kinds]


def _comparison_chart(title: str, times: np.ndarray, found: Comparison, axis: Clock | str) -> Chart:
    """Shares, or counts where the sets have no size."""
    shares = bool(np.isfinite(found.size).all())
    unit = found.size if shares else 1
    reach = 1.96 * np.sqrt(found.variance)
    lower = (found.expected - reach).clip(min=0)
    upper = np.minimum(found.expected + reach, found.size)
    curves = [
        band(times, lower / unit, upper / unit, colour(6)),
        Curve("line", times, found.expected / unit, colour(6), "expected"),
        Curve("dots", times, found.observed / unit, label="observed"),
    ]
    return Chart(title, axis, curves, from_zero=True, shares=shares)


def disagreement(
    tested: list[tuple[str, Comparison]],
    what: str,
    last_cause: str,
    false_alarm: float = 0.01,
    least_gap: float = 0.2,
    most_cited: int = 3,
) -> list[str]:
    """A warning, which a study that fits gets with the chance `false_alarm` over all its comparisons.

    A count must also be off by the share `least_gap`: the predictions are approximate, which a large study would show.
    """
    cited = [
        f"{name}: {each.observed:,.0f}{f' of {each.size:,}' * bool(np.isfinite(each.size))}, "
        f"against {each.expected:,.1f} expected"
        for name, each in sorted(tested, key=lambda pair: pair[1].chance)
        if each.chance < false_alarm / len(tested)
        and abs(each.observed - each.expected) > least_gap * min(each.expected, each.size - each.expected)
    ]
    if not cited:
        return []
    return [
        f"The {what} differ from what the model expects by more than chance ({'; '.join(cited[:most_cited])}). "
        f"Its values may be off; it may lack a term, a state or a change over time{last_cause}."
    ]


def _conclusion(warnings: list[str]) -> str:
    return "They disagree by more than chance: see the warnings." if warnings else "No clear disagreement was found."


def surprises_section(
    predictions: list[Predictions],
    declaration: Declaration,
    node_index: NodeIndex,
    clock: Clock,
    scope: str,
    rare: float = 0.1,
    most: int = 15,
) -> Section:
    """A result surprises if a whole study would hold fewer than `rare` that are as improbable."""
    pairs = list(zip(declaration.labelled_tests, predictions, strict=True))
    if not (count := sum(len(found.seen) for found in predictions)):
        return Section("")
    possible = np.sort(np.concatenate([found.probabilities[:, : len(test.outcomes)].ravel() for test, found in pairs]))
    limit = np.append(possible, 1.0)[np.searchsorted(possible.cumsum(), rare)]
    rows: list[tuple] = []
    for test, found in pairs:
        chances = found.probabilities[np.arange(len(found.seen)), found.seen]
        for at in np.argsort(chances, kind="stable")[: min(most, np.count_nonzero(chances < limit * (1 - 1e-4)))]:
            node, time, seen, law = (column[at] for column in found)
            likeliest = test.results[law[: len(test.outcomes)].argmax()]
            when = clock.label(time) if clock.origin else f"{time:.7g}"
            who = node_index.series[node], node_index.names[node]
            rows.append((*who, when, test.column, test.results[seen], likeliest, chances[at]))
    title = "Most surprising results"
    if not rows:
        return Section(
            title, points=[f"None: among {count:,} results, each is of a kind that chance would give.{scope}"]
        )
    text = (
        f"Fewer than one study in {1 / rare:.0f} with {count:,} results would hold any so improbable. "
        f"Check them against your records.{scope}"
    )
    header = ("series", "node", clock.axis, "test", "result", "likeliest", "probability")
    return Section(title, text, header=header, rows=sorted(rows, key=lambda row: row[-1])[:most])


def recorded_section(
    found: list[Expected], declaration: Declaration, clock: Clock, tested: bool, most_charts: int = 12
) -> tuple[Section, list[str]]:
    """Also returns a warning, if they disagree. `tested` says whether the study has results besides."""
    charts = []
    compared = []
    for each in found:
        jump = declaration.jump_name(each.source, each.target)
        comparison = _compare(each)
        state = declaration.states[each.source]
        for low, high, *figures in zip(each.edges[:-1], each.edges[1:], *comparison, strict=True):
            stayed = f"after {low:g} to {high:g} {clock.units} in {state}"
            when = stayed if each.by_stay else f"from {clock.label(low)} to {clock.label(high)}"
            compared.append((f"{jump} {when}", Comparison(*figures)))
        title = f"{arrowed(jump)}{', by length of stay' * each.by_stay}"
        middles = (each.edges[:-1] + each.edges[1:]) / 2
        axis = f"{clock.units} in {state}" if each.by_stay else clock
        charts.append(_comparison_chart(title, middles, comparison, axis))
    warnings = disagreement(compared, "recorded jumps", "; or its stays may need model.stages")
    text = (
        f"{_conclusion(warnings)} Each dot counts the recorded jumps in one period. The line is the number "
        "that the rates imply, given who was at risk and in contact. "
        "Under a model that fits, about 19 dots in 20 lie in their band."
    )
    sources = {source for source, target in declaration.jumps if target in declaration.recorded}
    staged = joined([declaration.states[at] for at, _ in declaration.stages if at in sources])
    left_out = [f"Jumps out of {staged} are not checked, as the stay has stages."] * bool(staged)
    left_out += ["The results of visits are not checked in a study with recorded jumps."] * tested
    return Section(TITLE, text * bool(charts), charts[:most_charts], points=left_out), warnings


def _compare(found: Expected) -> Comparison:
    """A Poisson test, on counts that are scaled down for the noise of the integral."""
    factor = 1 + found.noise / found.expected.clip(min=1e-300)
    count = found.observed / factor
    mean = found.expected / factor
    # A bin with little time at risk may have had no probe at all, so none is taken to expect less than one jump.
    above = np.where(count > 0, gammainc(count.clip(min=1e-9), mean.clip(min=1)), 1.0)
    chance = 2 * np.minimum(above, gammaincc(count + 1, mean))
    return Comparison(np.full(len(count), np.inf), found.observed, found.expected, factor * found.expected, chance)
