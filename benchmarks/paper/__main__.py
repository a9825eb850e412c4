"""Run the paper's experiments, which takes hours. Run the same command again to go on where it stopped."""

import argparse
import sys
from pathlib import Path

from app.common.errors import InputError, RunFailed
from benchmarks.common import RESULTS
from benchmarks.paper.fires import Fires
from benchmarks.paper.sirs import Sirs

PARTS = ("scaling", "learning", "fires")
TINY_DATA = [
    "data={degree: 2, train_series: 12, test_series: 2, visits: 2, end: 1}",
    "inference.effort=0.02",
]
TINY = [
    "training={rounds: 1, warmup: 1, sleep: {batches: 1, reuse: 1, batch_size: 2, steps: []}}",
    "training.wake={batches: 1, reuse: 1, batch_size: 2, particles: 2, steps: []}",
    *(
        "inference={step: 0.5, particles: 2}",
        "network.width=8",
        "output.every=1",
        "fire={samples: 2, temperatures: []}",
    ),
]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--out", type=Path, help="for the runs; default: runs/paper")
    parser.add_argument("--full", action="store_true", help="at the paper's own budget, which needs a GPU")
    parser.add_argument("--hours", type=float, default=3, help="of training, for the fires")
    parser.add_argument("--tiny", action="store_true", help="only try the commands; the tables stay with the runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}")
    out = options.out or Path("runs", "paper-tiny" if options.tiny else "paper-full" if options.full else "paper")
    results, hours = (out / "results", 0.0) if options.tiny else (RESULTS / "paper", options.hours)
    sirs = Sirs(out, results)
    if options.tiny:
        sirs = Sirs(out, results, TINY_DATA, ["network.encoder=sparse", *TINY], sizes=(4, 5), seeds=(1, 1, 1))
    elif not options.full:
        sirs = Sirs(out, results, last=["network.encoder=sparse"], times=4, batches=10, seeds=(1, 3, 1))
    fires = Fires(out, results, (12, 3, 8) if options.tiny else (144, 7, 32), TINY * options.tiny)
    work = {"scaling": sirs.scaling, "learning": sirs.learning, "fires": lambda: fires.run(hours)}
    try:
        for part in options.parts or PARTS:
            work[part]()
    except (InputError, RunFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
