"""How the time and memory of `infer` grow with ten times each size, reading and writing included."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import NO_EXTRAS, Figures, apart, measured_run, peak_gigabytes, run_parts
from benchmarks.scale import ONE_SERIES, TRUTH

ON_GRID = "inference={method: guided, step: 0.1, continuous: false}"
TENFOLD = {  # settings for simulate, and for infer
    "nodes": (["data.num_nodes=40000"], []),
    "edges": (["data.degree=50", "model.parameters.alpha1=0.1"], []),
    "particles": ([], ["inference.particles=250"]),
    "series": (["data.train_series=10"], []),
    "steps": ([], ["inference.step=0.01"]),
}
MEASURABLE = 0.005  # seconds or GB
RING, FEW = 1500, 10  # nodes; and days, or changes of the covariate
SEASONAL = (
    "model.transitions=[{jump: S -> I, rate: alpha0, covariates: {season: 0.3}}, "
    "{jump: S -> I, rate: alpha1, contact: I}, {jump: I -> R, rate: beta}, {jump: R -> S, rate: gamma}]"
)


def grid(scratch: Path) -> Figures:
    """`guided` on its time grid, from 4,000 nodes."""
    rows: Figures = {}
    for name, (drawn, solved) in ({"base": ([], [])} | TENFOLD).items():
        if not (data := scratch / (name if drawn else "base")).exists():
            measured_run("simulate", "sirs", data, TRUTH, ONE_SERIES, "data.num_nodes=4000", *drawn)
        rows[name] = apart(_infer, data, scratch / f"run_{name}", [ON_GRID, *solved])
    return _with_growth(rows)


def on_a_ring(size: str, scratch: Path) -> Figures:
    """The default method, with ten times the days of dated recoveries, or ten times the changes of a covariate."""
    nodes, rows = np.arange(RING), dict[str, Figures]()
    pd.DataFrame({"source": nodes, "target": np.roll(nodes, 1)}).to_csv(scratch / "edges.csv", index=False)
    for name, count in (("base", FEW), (size, 10 * FEW)):
        if size == "events":
            settings = [f"data.end={count}", "model.recorded=[R]"]
        else:
            times = np.linspace(0, FEW, count, endpoint=False)
            pd.DataFrame({"time": times, "season": np.sin(times)}).to_csv(scratch / "covariates.csv", index=False)
            settings = [f"data.end={FEW}", f"data.covariates={scratch / 'covariates.csv'}", SEASONAL]
        design = f"data={{kind: panel, edges: {scratch / 'edges.csv'}}}", "output.every=10"
        measured_run("simulate", "sirs", scratch / name, TRUTH, *design, *settings)
        rows[name] = apart(_infer, scratch / name, scratch / f"run_{name}", [])
    return _with_growth(rows)


def _with_growth(rows: Figures) -> Figures:
    return {
        name: row | {f"{key}_growth": row[key] / base for key, base in rows["base"].items() if base > MEASURABLE}
        for name, row in rows.items()
    }


def _infer(data: Path, out: Path, settings: list[str]) -> Figures:
    from app.config.load import load_config
    from app.infer import infer
    from app.simulate import simulate

    def run(data: Path, out: Path, *more: str) -> None:
        infer(load_config(str(data / "fit.yaml"), [NO_EXTRAS, *settings, *more, f"out={out}"]))

    tiny = simulate(load_config("sirs", [ONE_SERIES, "data.num_nodes=12", f"out={out / 'tiny'}"]))
    run(tiny, out / "warm", "inference.effort=0.01")
    before, started = peak_gigabytes(), time.process_time()
    run(data, out / "run")
    return {"cpu_seconds": time.process_time() - started, "gigabytes": peak_gigabytes() - before}


if __name__ == "__main__":
    run_parts("growth", __doc__, {"grid": grid} | {size: partial(on_a_ring, size) for size in ("events", "changes")})
