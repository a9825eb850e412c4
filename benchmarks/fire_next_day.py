"""The bundled weights' forecasts of the next day, on the fires of a file that they were not fitted on."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.config.load import load_config
from app.fire.whole.scoring import next_day_scores
from app.fire.whole.weights import Weights
from benchmarks.fire_mapped import save
from datamodules.fire.selection import sample
from datamodules.fire.whole import HotSpotFile


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("settings", nargs="*", help="as for --config fires")
    arguments = parser.parse_args()
    config = load_config("fires", arguments.settings)
    file = HotSpotFile(arguments.file, config.data.fire)
    fires = [file.fire(event) for event in sample(file.events, config.data.fire, config.seed, file.notes)]
    rng, last = np.random.default_rng(config.seed), file.last_day - 1
    scores = next_day_scores(fires, Weights.bundled(), rng)
    # Fires that burned before the file began are known well only by its end.
    late = next_day_scores(
        [replace(fire, entry=max(fire.entry, fire.midnight(last) - 0.5)) for fire in fires], Weights.bundled(), rng
    )
    scores |= {f"last_two_days/{name}": value for name, value in late.items() if name.startswith("counts/")}
    about = {"file": arguments.file.name, "settings": arguments.settings}
    save("fire_next_day", about | {name: float(f"{value:.4g}") for name, value in scores.items()})


if __name__ == "__main__":
    main()
