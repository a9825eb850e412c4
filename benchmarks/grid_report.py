"""A grid's result files: every cell's row, the paper's tables, and its figures."""

import json
from pathlib import Path

import pandas as pd

from benchmarks import grid_figures
from benchmarks.grid_spec import Cell

SHOWN = (
    "cross_entropy", "brier", "brier_of_particles", "brier_over_limit", "repeated_brier", "likelihood_sd",
    "likelihood_median_variance", "ess", "rpe", "rpe_of_last_fifth", "rpe_of_mle", "distance_to_mle",
    "training_seconds", "inference_seconds",
)  # fmt: skip


def write_report(cells: list[Cell], folder: Path) -> None:
    grid = cells[0].grid
    rows = pd.DataFrame([json.loads((cell.folder / "cell.json").read_text()) for cell in cells])
    if not grid.timed:
        rows = rows.drop(columns=[name for name in rows if name.endswith("seconds")])
    if grid.command == "infer":
        rows = rows.drop(columns="rpe", errors="ignore")  # nothing was estimated
    folder.mkdir(parents=True, exist_ok=True)
    rows.to_csv(folder / "cells.csv", index=False, float_format="%.6g")
    tables = [f"## {case}\n\n{_table(part)}\n" for case, part in rows.groupby("case", sort=False)]
    preface = "With several seeds, each entry is the mean ± 2 standard deviations over them.\n"
    (folder / "tables.md").write_text("\n".join([f"# {folder.name}\n", preface, *tables]), encoding="utf-8")
    if grid.command == "fit":
        for case in rows["case"].unique():
            grid_figures.traces([cell for cell in cells if cell.case == case], folder / f"traces_{case}.png")
        return
    if rows["nodes"].nunique() > 1 and "brier" in rows:
        grid_figures.scores_against_size(rows, folder / "scores.png")
    examples = [cell for cell in cells if cell.seed == 0 and (cell.folder / "example.npz").exists()]
    if examples:
        grid_figures.state_counts([c for c in examples if c.case == examples[-1].case], folder / "state_counts.png")
        grid_figures.snapshots([c for c in examples if c.case == examples[0].case], folder / "snapshots.png")


def _table(rows: pd.DataFrame) -> str:
    estimates = [name for name in rows if name.startswith("estimate/")]
    columns = [name for name in (*estimates, *SHOWN) if name in rows and rows[name].notna().any()]
    lines = [["method", "seeds", *(name.removeprefix("estimate/").replace("_", " ") for name in columns)]]
    lines.append(["---"] * len(lines[0]))
    for method, part in rows.groupby("method", sort=False):
        lines.append([str(method), str(len(part)), *(_entry(part[name].dropna()) for name in columns)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _entry(values: pd.Series) -> str:
    if values.empty:
        return ""
    digits = 1 if values.name.endswith("seconds") or values.abs().mean() >= 10 else 3
    return f"{values.mean():.{digits}f}" + (f" ± {2 * values.std():.{digits}f}" if len(values) > 1 else "")
