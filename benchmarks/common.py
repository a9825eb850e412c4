"""What the benchmarks share: the reference data, measured processes, and the result files."""

import argparse
import fnmatch
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

DATA = Path("../shared/data")
RESULTS = Path(__file__).parent / "results"
NO_EXTRAS = "output={intervals: false, likelihood_error: false, samples: 0, report: false}"
Figures = dict[str, Any]


def sirs_tables(nodes: int) -> list[str]:
    """Settings that point sirs/model.yaml at the reference data of another size."""
    folder = DATA / f"sirs/d{nodes}"
    return [f"data.{name}={folder / name}.csv" for name in ("observations", "edges", "nodes")] + [
        f"data.truth={folder / 'truth.npz'}"
    ]


def metrics_of(run: Path) -> dict[str, float]:
    return json.loads((run / "metrics.json").read_text())


def peak_gigabytes(usage: resource.struct_rusage | None = None) -> float:
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def measured(*command: str | Path, **options: Any) -> Figures:
    """The wall time and the peak memory of a whole process. On Linux the peak is at least this process's own."""
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, **options).pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(map(str, command))} failed")
    seconds = {"process_seconds": time.perf_counter() - started, "cpu_seconds": usage.ru_utime + usage.ru_stime}
    return seconds | {"peak_gigabytes": peak_gigabytes(usage)}


def measured_run(command: str, config: str | Path, out: Path, *settings: str, **options: Any) -> Figures:
    return measured(sys.executable, "-m", f"app.{command}", "--config", config, f"out={out}", *settings, **options)


def apart(work: Callable[..., Figures], *arguments: Any) -> Figures:
    """Call `work` in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run_parts(name: str, about: str | None, parts: Mapping[str, Callable[[Path], Figures]]) -> None:
    """A command line that runs some parts, each in a scratch folder, and stores each as soon as it is done."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}, with * for any text")
    parser.add_argument("--out", type=Path, default=RESULTS / f"{name}.json", help="its other parts are kept")
    parser.add_argument("--resume", action="store_true", help="pass over the parts that are in that file already")
    arguments = parser.parse_args()
    chosen = {pattern: fnmatch.filter(parts, pattern) for pattern in arguments.parts or ["*"]}
    if unknown := [pattern for pattern, found in chosen.items() if not found]:
        parser.error(f"no part is named {unknown[0]}")
    done = json.loads(arguments.out.read_text()) if arguments.resume and arguments.out.exists() else {}
    for part in dict.fromkeys(part for found in chosen.values() for part in found if part not in done):
        with tempfile.TemporaryDirectory() as scratch:
            store(arguments.out, part, parts[part](Path(scratch)))


def run_studies(name: str, about: str | None, usual: int, study: Callable[[int], Any], summarise: Callable) -> None:
    """A command line that adds the table of each seed's `study` to NAME.csv, and goes on where it was stopped."""
    import pandas as pd  # not at the top, where it would add to every measured process

    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=about)
    parser.add_argument("--studies", type=int, default=usual)
    parser.add_argument("--out", type=Path, default=RESULTS, help=f"Delete its {name}.csv to start again.")
    arguments = parser.parse_args()
    table = arguments.out / f"{name}.csv"
    arguments.out.mkdir(parents=True, exist_ok=True)
    done = set(pd.read_csv(table)["seed"]) if table.exists() else set()
    for seed in sorted(set(range(arguments.studies)) - done):
        study(seed).to_csv(table, mode="a", header=not table.exists(), index=False, float_format="%.5g")
    summary = json.dumps(summarise(pd.read_csv(table)), indent=2)
    table.with_suffix(".json").write_text(summary + "\n")
    print(summary)


def store(path: Path, part: str, figures: Figures) -> None:
    text = json.dumps(figures, default=float).replace(os.path.abspath(DATA), str(DATA))  # warnings name their files
    figures = json.loads(text, parse_float=lambda number: float(f"{float(number):.7g}"))
    stored = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(stored | {part: figures}, indent=1) + "\n")
    print(part, json.dumps(figures, indent=1), flush=True)
