"""Time the loading of fire data: python -m benchmarks.fire_loading detections hot_spots.csv.gz"""

import argparse
import resource
import sys
import time

from app.errors import InputError
from datamodules.fire.load import load_weeks
from datamodules.fire.options import KINDS, FireDataOptions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("path")
    arguments = parser.parse_args()
    started = time.perf_counter()
    try:
        data = load_weeks(arguments.kind, arguments.path, FireDataOptions(cache=False), seed=0)
    except InputError as error:
        sys.exit(str(error))
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(*data.notes, f"{seconds:.1f} s, peak memory {peak / 1e9:.2f} GB", sep="\n")


if __name__ == "__main__":
    main()
