"""Time the paper's TwistNet on one rank and on two, with one thread each. It needs two idle cores for four minutes."""

import os
from functools import partial
from pathlib import Path

from benchmarks.common import NO_EXTRAS, Figures, measured_run, metrics_of, run_parts

QUIET = ["wandb.mode=disabled", "trainer={accelerator: cpu, enable_progress_bar: false}", NO_EXTRAS]
JOBS = {
    "inference": ("infer", "paper/sirs_inference", "training.warmup=1", "data.test_series=16"),
    "learning": (
        *("fit", "paper/sirs_learning", "data.test_series=16"),
        "training={rounds: 1, warmup: 4, evaluate_every: 0, sleep: {batches: 3}, wake: {batches: 1}}",
    ),
}
LONGER = {"infer": "training.warmup=4", "fit": "training.rounds=5"}


def compare(job: tuple[str, ...], scratch: Path) -> Figures:
    command, config, *settings = job
    os.environ["OMP_NUM_THREADS"] = "1"

    def run(name: str, ranks: int, *more: str) -> dict[str, float]:
        measured_run(command, config, scratch / name, *QUIET, *settings, *more, f"trainer.devices={ranks}")
        return metrics_of(scratch / name)

    run("compiling", 1, "training={warmup: 1, rounds: 0, sleep: {batch_size: 1}}", "data.test_series=1")
    # Each rank first loads its compiled code, which a real run does not notice. Two lengths take that out.
    short, long = (
        [run(f"{name}-{ranks}", ranks, *more) for ranks in (1, 2)]
        for name, more in (("short", []), ("long", [LONGER[command]]))
    )
    seconds = {part: [each[f"{part}_seconds"] for each in long] for part in ("training", "inference")}
    seconds["further_training"] = [
        b["training_seconds"] - a["training_seconds"] for a, b in zip(short, long, strict=True)
    ]
    figures: Figures = {
        part: {"one_rank_seconds": one, "two_ranks_seconds": two, "speed_up": one / two}
        for part, (one, two) in seconds.items()
    }
    return figures


if __name__ == "__main__":
    run_parts("ranks", __doc__, {name: partial(compare, job) for name, job in JOBS.items()})
