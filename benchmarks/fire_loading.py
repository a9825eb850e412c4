"""Time the loading of fire data: python -m benchmarks.fire_loading detections hot_spots.csv.gz"""

import argparse
import sys
import time

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from benchmarks.common import peak_gigabytes
from datamodules.fire.load import load_weeks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("weeks", "detections", "wildfirespreadts"))
    parser.add_argument("path")
    arguments = parser.parse_args()
    started = time.perf_counter()
    try:
        data = load_weeks(arguments.kind, arguments.path, FireDataOptions(cache=False), seed=0)
    except InputError as error:
        sys.exit(str(error))
    seconds = time.perf_counter() - started
    print(*data.notes, f"{seconds:.1f} s, peak memory {peak_gigabytes():.2f} GB", sep="\n")


if __name__ == "__main__":
    main()
