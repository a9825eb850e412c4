"""What the report says about states and results on a graph."""

import numpy as np

from app.inference.predictive import Predictions
from app.model.batch import Batch
from app.model.declaration import Declaration, Test
from app.model.declared import DeclaredModel
from app.model.events import Events
from app.model.study import Group, has_result
from app.reports.charts import Chart, Curve, Mark, Section, band, colour, embed_pixels
from app.reports.courses import Course, shown_groups
from app.reports.page import Findings
from app.reports.tables import measurement

TIMES = 300  # across a chart
MAP_ROWS, MAP_MARKS, LABEL_LENGTH = 48, 3000, 24
TIME_BINS, MOST_CHARTS, SURPRISES = 12, 12, 15


def counts_section(courses: list[Course], states: tuple[str, ...], source: str) -> Section:
    times = _times(courses)
    totals = np.zeros((len(times), *courses[0].counts.shape[1:]))
    for course in courses:
        at = course.positions(times)
        totals[at >= 0] += course.counts[at[at >= 0]]
    curves, banded = [], totals.shape[2] > 1
    for index, state in enumerate(states):
        if banded:
            lower, upper = np.quantile(totals[:, index], [0.05, 0.95], axis=1)
            curves.append(band(times, lower, upper, colour(index)))
        curves.append(Curve("line", times, totals[:, index].mean(1), colour(index), state))
    forecast = _forecast([course.group for course in courses])
    text = f"{_whose(courses)} {source} A node counts only while its group is followed."
    text += " Bands hold 90% of the histories, with the parameters held at their values." * banded
    text += " The shaded stretch lies past the last result." * (forecast is not None)
    chart = Chart("Nodes in each state", "time", curves, wide=True, from_zero=True, forecast=forecast)
    return Section("States over time", text, [chart])


def map_section(courses: list[Course], declaration: Declaration, emissions: list[np.ndarray]) -> Section:
    rows = [(course, node) for course in courses for node in range(min(len(course.group.nodes), MAP_ROWS))][:MAP_ROWS]
    drawn = list({id(course): course for course, _ in rows}.values())
    times, several = _times(drawn), len({course.group.series for course in drawn}) > 1
    palette = np.array([list(bytes.fromhex(colour(state)[1:])) for state in range(len(declaration.states))])
    pixels, labels, marks = np.full((len(rows), len(times), 3), 255.0), [], []
    for row, (course, node) in enumerate(rows):
        group, at = course.group, course.positions(times)
        pixels[row, at >= 0] = 0.7 * course.marginals[node, at[at >= 0]] @ palette + 0.3 * 255
        labels.append(f"{group.series}: " * several + group.nodes[node])
        for visit in np.flatnonzero(has_result(group.results[:, node]).any(1)):
            fit, said = _read(group.results[visit, node], declaration, emissions)
            best, time = np.flatnonzero(fit >= fit.max() * (1 - 1e-9)), group.visit_times[visit]
            tip = f"{labels[-1]}, time {time:g}: {said}"
            marks.append(Mark(time, row + 0.5, colour(best[0]) if len(best) == 1 else "#ffffff", tip))
    stride = 1 + len(marks) // MAP_MARKS
    chart = Chart(
        "",
        "time",
        wide=True,
        span=(times[0], times[-1]),
        forecast=_forecast([course.group for course in drawn]),
        rows=[label if len(label) <= LABEL_LENGTH else label[: LABEL_LENGTH - 1] + "…" for label in labels],
        raster=embed_pixels(pixels),
        marks=marks[::stride],
        key={state: colour(index) for index, state in enumerate(declaration.states)},
    )
    total = sum(len(course.group.nodes) for course in courses)
    text = (
        f"The first {len(rows)} of those {total:,} nodes. "
        * (len(rows) < total)
        + "Colours mix by the probability of each state. A dot is a visit, in the colour of the state that its "
        "results favour (white: several). Point at it to read them."
        + f" One visit in {stride} is marked."
        * (stride > 1)
    )
    text += " Numeric results play no part in a dot's colour." * (len(emissions) < len(declaration.tests))
    return Section("Node by node", text, [chart])


def _read(results: np.ndarray, declaration: Declaration, emissions: list[np.ndarray]) -> tuple[np.ndarray, str]:
    """How well each state fits a visit's labelled results, whose tables are `emissions`; and its results in words."""
    fit, said = np.ones(len(declaration.states)), []
    tables = dict(zip((test.column for test in _labelled(declaration)), emissions, strict=True))
    for repeat in results.reshape(-1, declaration.cells[-1].stop):
        for test, span in zip(declaration.tests, declaration.cells, strict=True):
            if not has_result(cells := repeat[span])[0]:
                continue
            if test.results:
                fit = fit * tables[test.column][:, int(cells[0])]
            said.append(f"{test.column} = {test.results[int(cells[0])] if test.results else measurement(*cells[:2])}")
    return fit, ", ".join(said)


def _labelled(declaration: Declaration) -> list[Test]:
    return [test for test in declaration.tests if test.results]


def expected_section(predictions: list[Predictions], declaration: Declaration, scope: str) -> Section:
    charts = []
    for test, found in zip(_labelled(declaration), predictions, strict=True):
        outcomes = test.results[: len(test.probabilities[0])]
        found = Predictions(*(column[found.seen < len(outcomes)] for column in found))  # none that stands for several
        if not len(found.times):
            continue
        cuts = np.unique(found.times)
        if len(cuts) > 2 * TIME_BINS:
            cuts = np.quantile(found.times, np.linspace(0, 1, TIME_BINS + 1)[1:], method="higher")
        bins = np.unique(np.searchsorted(cuts, found.times), return_inverse=True)[1]
        sizes = np.bincount(bins)
        times = np.bincount(bins, found.times) / sizes
        for index, result in list(enumerate(outcomes))[len(outcomes) == 2 :]:  # of two, one says it all
            chances = found.probabilities[:, index].clip(0, 1)
            expected = np.bincount(bins, chances) / sizes
            spread = 1.96 * np.sqrt(np.bincount(bins, chances * (1 - chances))) / sizes
            curves = [
                band(times, (expected - spread).clip(min=0), (expected + spread).clip(max=1), colour(6)),
                Curve("line", times, expected, colour(6), "expected"),
                Curve("dots", times, np.bincount(bins, found.seen == index) / sizes, label="observed"),
            ]
            charts.append(Chart(f"{test.column} = {result}", "time", curves, from_zero=True))
    text = (
        "Shares of the results. Each is predicted from the node's own earlier results and the inferred "
        f"states of its neighbours. Under a model that fits, about 19 dots in 20 lie in their band.{scope}"
    )
    text += f" The first {MOST_CHARTS} of {len(charts)} results are drawn." * (len(charts) > MOST_CHARTS)
    return Section("Observed against expected", text, charts[:MOST_CHARTS])


def surprises_section(predictions: list[Predictions], declaration: Declaration, batch: Batch, scope: str) -> Section:
    members = [(group.series, node) for group in batch.groups for node in group.nodes]
    rows: list[tuple[str, str, str, str, str, str, float]] = []
    for test, found in zip(_labelled(declaration), predictions, strict=True):
        chances = found.probabilities[np.arange(len(found.seen)), found.seen]
        for at in np.argsort(chances, kind="stable")[:SURPRISES]:
            seen = test.results[found.seen[at]]
            likeliest = test.results[found.probabilities[at, : len(test.probabilities[0])].argmax()]
            series, node = members[found.nodes[at]]
            rows.append((series, node, f"{found.times[at]:.7g}", test.column, seen, likeliest, float(chances[at])))
    count = sum(len(found.seen) for found in predictions)
    text = f"The least expected of {count:,} results. Check them against your records.{scope}"
    header = ("series", "node", "time", "test", "result", "likeliest", "probability")
    return Section("Most surprising results", text, header=header, rows=sorted(rows, key=lambda r: r[-1])[:SURPRISES])


def simulation_findings(drawn: list[tuple[Group, Events]], model: DeclaredModel) -> Findings:
    paths, declaration, courses = dict(drawn), model.declaration, []
    for group in shown_groups(list(paths)):
        times = np.linspace(group.start, group.end, TIMES)
        courses.append(Course.of_paths(group, times, paths[group].at(times).T[..., None], len(declaration.states)))
    emissions = [emission.detach().numpy() for emission in model.emission_tables()]
    counts = counts_section(courses, declaration.states, "Lines follow the path that was drawn.")
    return Findings(sections=[counts, map_section(courses, declaration, emissions)])


def _times(courses: list[Course]) -> np.ndarray:
    return np.linspace(min(each.group.start for each in courses), max(each.group.end for each in courses), TIMES)


def _forecast(groups: list[Group]) -> float | None:
    last = max(group.visit_times[has_result(group.results).any((1, 2))].max(initial=group.start) for group in groups)
    return float(last) if last < max(group.end for group in groups) else None


def _whose(courses: list[Course]) -> str:
    series = list(dict.fromkeys(course.group.series for course in courses))
    names = ", ".join(series[:4]) + f" and {len(series) - 4} more" * (len(series) > 4)
    return f"{sum(len(course.group.nodes) for course in courses):,} nodes of series {names}."
