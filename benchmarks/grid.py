"""Run a grid of methods, sizes and seeds, and write its tables and figures. Run it again to go on where it stopped."""

import argparse
import fcntl
import sys
from pathlib import Path

from app.common.errors import InputError
from benchmarks import grid_cell
from benchmarks.grid_spec import Cell, read_cells


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid", description=__doc__)
    parser.add_argument("grid", type=Path, help="such as benchmarks/grids/inference.yaml")
    parser.add_argument("--out", type=Path, help="for the runs; default: runs/GRID")
    parser.add_argument("--results", type=Path, help="for tables and figures; default: benchmarks/results/GRID")
    parser.add_argument("--only", default="", help="run only the cells whose folder's name holds this text")
    parser.add_argument("--runs-only", action="store_true", help="stop after the timed part, the runs themselves")
    options = parser.parse_args(arguments)
    try:
        cells = read_cells(options.grid, options.out or Path("runs", options.grid.stem))
        for cell in cells:
            cell.config()  # every setting is checked before the first run
        for cell in cells:
            if options.only in cell.folder.name:
                complete(cell, options.runs_only)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    finished = [cell for cell in cells if (cell.folder / "cell.json").exists()]
    if finished and not options.runs_only:
        from benchmarks.grid_report import write_report

        write_report(finished, options.results or Path("benchmarks", "results", options.grid.stem))
    return 0


def complete(cell: Cell, runs_only: bool = False) -> None:
    """Several processes may share a grid: each passes over a cell that another holds."""
    cell.folder.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{cell.folder}.lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        grid_cell.run(cell)
        if not runs_only and not (cell.folder / "cell.json").exists():
            grid_cell.analyse(cell)


if __name__ == "__main__":
    sys.exit(main())
