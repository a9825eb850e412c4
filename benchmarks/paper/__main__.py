"""Run the paper's experiments, which takes hours. Run the same command again to go on where it stopped."""

import argparse
import sys
import time
from dataclasses import asdict
from pathlib import Path

from app.common.errors import InputError, RunFailed
from benchmarks.common import RESULTS, store
from benchmarks.paper.cost import measure
from benchmarks.paper.fires import Fires
from benchmarks.paper.sirs import Sirs

PARTS = ("learning", "inference", "baselines", "fires")
TINY_DATA = [
    "data={num_nodes: 4, degree: 2, train_series: 12, test_series: 2, visits: 2, end: 1}",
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
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all), or cost")
    parser.add_argument("--out", type=Path, help="for the runs; default: runs/paper")
    parser.add_argument("--hours", type=float, default=3, help="of training, for the baselines and again for the fires")
    parser.add_argument("--batches", type=int, help="in each phase of the baselines, in place of --hours")
    parser.add_argument("--times", type=int, default=0, help="grid steps drawn for inference's loss; default: all")
    parser.add_argument("--tiny", action="store_true", help="only try the commands; the tables stay with the runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - {*PARTS, "cost"}:
        parser.error(f"no part is named {min(unknown)}")
    out = options.out or Path("runs", "paper-tiny" if options.tiny else "paper")
    results, hours = (out / "results", 0.0) if options.tiny else (RESULTS / "paper", options.hours)
    sirs = Sirs(out, results, TINY_DATA * options.tiny, TINY * options.tiny, options.times)
    fires = Fires(out, results, (12, 3, 8) if options.tiny else (144, 7, 32), TINY * options.tiny)
    work = {
        "learning": sirs.learning,
        "inference": sirs.inference,
        "baselines": lambda: sirs.baselines(hours, options.batches),
        "fires": lambda: fires.run(hours),
        "cost": lambda: _cost(sirs),
    }
    try:
        for part in options.parts or PARTS:
            work[part]()
    except (InputError, RunFailed) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    return 0


def _cost(sirs: Sirs) -> None:
    """The CPU seconds of each kind of batch in TwistNet's two full runs, and the CPU hours that they add up to."""
    sirs.results.mkdir(parents=True, exist_ok=True)
    for name, command in (("learning", "fit"), ("inference", "infer")):
        config = sirs.cells(name, command, {"twistnet-kl": []})[0].config()
        cost = measure(config, command, time.process_time)
        store(sirs.results / "cost.json", name, {"cpu_seconds": asdict(cost), "cpu_hours": cost.hours(config)})


if __name__ == "__main__":
    sys.exit(main())
