"""report.html: one file, with no script and no network."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from app.estimation.intervals import Interval
from app.reports.charts import Chart, Curve, Noted, Section, band, colour, embed_file, trace

TRAINING = {
    "wake/log_likelihood": "Log-likelihood of the wake batches",
    "wake/ess": "Effective share of the particles",
    "wake/held_out_gain": "Log-likelihood gained on the held-out series",
    "sleep/loss": "Sleep loss",
}
MEANINGS = {
    "log_likelihood": "Of the reported series, summed.",
    "log_likelihood_se": "Its Monte Carlo standard deviation.",
    "train_log_likelihood": "Of the series that were fitted.",
    "aic": "Lower is better, between models of the same data.",
    "ess": "Mean effective share of the particles.",
    "step": "Longest time step.",
    "cross_entropy": "Against the true states.",
    "brier": "Against the true states.",
    "rpe": "Summed relative error of the rates.",
    "interval_paths": "Posterior paths per group behind the intervals.",
    "interval_error": "Largest Monte Carlo error of an interval's width, as a share.",
    "r_hat": "The largest of any parameter. Near 1, the chains agree.",
    "effective_draws": "The fewest of any parameter, in the bulk or the tails.",
    "seconds": "Training and inference.",
    "assessment_seconds": "Intervals, histories and checks.",
}
REMARKS = {
    "profile": "interval by profile likelihood",
    "one-sided": "limited on one side only",
    "unidentified": "not identified",
    "unresolved": "rough interval",
}


@dataclass
class ReportContent:
    """What a run has to say beyond its estimates and metrics."""

    intervals: dict[str, Interval] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    opening: list[Section] = field(default_factory=list)  # these come before the estimates
    closing: list[Section] = field(default_factory=list)  # on how it was computed
    meanings: dict[str, str] = field(default_factory=dict)  # of the parameters


def write_report(
    folder: Path,
    command: str,
    estimates: dict[str, float],
    content: ReportContent,
    metrics: Mapping[str, float] | None = None,
    truth: Mapping[str, float] | None = None,
    notes: Sequence[str] = (),
    images: Mapping[str, Path] | None = None,
) -> None:
    """The training curves and the settings are read from the folder's own files."""
    metrics = metrics or {}
    truth = truth or {}
    pictures = {name: embed_file(path) for name, path in (images or {}).items()}
    plain = [(name, value, MEANINGS.get(name, "")) for name, value in metrics.items() if "/" not in name]
    sections = [
        *content.opening,
        _estimates(command, estimates, content, truth),
        *_scores(metrics),
        Section("Pictures", images=pictures),
        *content.sections,
        Section("Notes", points=notes),
    ]
    closing = [
        *content.closing,
        _convergence(read_history(folder), content.intervals, truth),
        Section("Metrics", header=("name", "value", ""), rows=plain),
    ]
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.filters["figure"] = figure
    page = templates.get_template("page.html").render(
        command=command,
        name=(folder.parent if folder.name.startswith(".") else folder).name,  # a hidden one only stages the results
        warnings=content.warnings,
        sections=[each for each in sections if not each.is_empty],
        closing=[each for each in closing if not each.is_empty],
        config=(folder / "config.yaml").read_text(encoding="utf-8"),
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def read_history(folder: Path) -> dict[str, np.ndarray]:
    """Each figure of the training, in order."""
    if not (folder / "history.csv").exists():
        return {}
    rows = pd.read_csv(folder / "history.csv", keep_default_na=False, encoding_errors="replace")
    rows = rows.drop_duplicates(["iteration", "name"], keep="last")
    return {name: part.to_numpy(dtype=float) for name, part in rows.groupby("name", sort=False)["value"]}


def figure(value: float) -> str:
    """A number as a table shows it."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "-∞" if value < 0 else "∞"
    if value == round(value) and abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:.2f}" if 100 <= abs(value) < 1e6 else f"{value:.4g}"


def _estimates(
    command: str, estimates: dict[str, float], content: ReportContent, truth: Mapping[str, float]
) -> Section:
    rows: list[list] = []
    intervals = content.intervals
    for name, value in estimates.items():
        each = intervals.get(name, Interval(math.nan, math.nan))
        remarks = content.meanings.get(name), REMARKS.get(each.state)
        named = Noted(name, "; ".join(filter(None, remarks)))
        rows.append([named, value, *[each.lower, each.upper] * bool(intervals), *[truth.get(name, "")] * bool(truth)])
    fitted = command == "fit"
    header = [
        "name",
        "estimate" if fitted else "value",
        *["lower", "upper"] * bool(intervals),
        *["truth"] * bool(truth),
    ]
    text = "95% intervals, from the observed information." if intervals else "" if fitted else "As given, not fitted."
    if any(each.state == "posterior" for each in intervals.values()):
        text = "Posterior medians, with central 95% credible intervals."
    return Section("Estimates" if fitted else "Parameters", text, header=header, rows=rows)


def _scores(metrics: Mapping[str, float]) -> Iterator[Section]:
    """Metrics named ``row/column``, as tables. Rows share one if they agree in the first column by the alphabet."""
    rows: dict[str, dict[str, float]] = {}
    for name, value in metrics.items():
        row, _, column = name.rpartition("/")
        if row:
            rows.setdefault(row, {})[column] = value
    for first in dict.fromkeys(map(min, rows.values())):
        names = [row for row in rows if min(rows[row]) == first]
        names.sort(key=lambda name: name.rpartition("/")[::-1])  # each baseline under the model's score for its task
        table = pd.DataFrame([rows[name] for name in names], names)
        title = "Scores" if len(names) > 1 else names[0].capitalize()
        yield Section(title, header=["", *table], rows=list(table.itertuples()))


def _convergence(
    history: dict[str, np.ndarray],
    intervals: dict[str, Interval],
    truth: Mapping[str, float],
    most_charts: int = 24,
) -> Section:
    if 0 < (steps := max(map(len, history.values()), default=0)) <= 2:
        return Section(
            "Convergence", points=[f"Training ended after {steps} round{'s' * (steps > 1)}, too few to draw."]
        )
    charts = []
    across = "wake batch" if "wake/ess" in history else "step of the fit"
    for key in [key for key in history if key.startswith("parameters/") and np.ptp(history[key])][:most_charts]:
        name = key.removeprefix("parameters/")
        line = trace(history[key])
        ends = line.x[[0, -1]]
        curves = [line]
        if (each := intervals.get(name)) and each.state == "regular":
            curves.insert(0, band(ends, np.full(2, each.lower), np.full(2, each.upper), colour(6)))
        if math.isfinite(truth.get(name, math.nan)):
            curves.append(Curve("dashed", ends, np.full(2, truth[name])))
        charts.append(Chart(name, across, curves))
    for key, title in TRAINING.items():
        if key in history:
            charts.append(Chart(title, f"{key.partition('/')[0]} batch", [trace(history[key])]))
    text = "A settled fit ends flat." + " The band is the final interval." * bool(intervals)
    return Section("Convergence", text + " The dashed line is the truth." * bool(truth), charts)
