"""What a user waits for: whole fits with default output, first with no kernel compiled, and then again.

Needs a quiet machine.
"""

import os
from functools import partial
from pathlib import Path

from benchmarks import waiting_studies
from benchmarks.common import Figures, measured_run, metrics_of, run_parts


def twice(config: str | Path, scratch: Path) -> Figures:
    """W&B logs offline, as it does for anyone without a login."""
    variables = os.environ | {"WANDB_MODE": "offline", "NUMBA_CACHE_DIR": str(scratch / "kernels")}
    runs = {name: measured_run("fit", config, scratch / name, env=variables) for name in ("first", "second")}
    return runs | metrics_of(scratch / "second")


def household(scratch: Path) -> Figures:
    """One of 11, swabbed weekly for half a year."""
    return twice(waiting_studies.households(scratch), scratch)


def subjects(scratch: Path) -> Figures:
    """100,000, with cav's model and a continuous covariate."""
    return twice(waiting_studies.subjects(scratch, 100_000), scratch)


if __name__ == "__main__":
    bundled = {"tutorial": partial(twice, "examples/calves.yaml"), "sirs": partial(twice, "conf/sirs.yaml")}
    run_parts("waiting", __doc__, bundled | {"household": household, "subjects": subjects})
