"""Settings for tiny runs of the commands."""

TRAINING_ALONE = "output={intervals: false, report: false, samples: 0, likelihood_error: false, effort: 0.01}"
TINY = [
    "data={num_nodes: 4, degree: 2, train_series: 3, test_series: 2, visits: 3, end: 2}",
    "training={rounds: 1, warmup: 1, sleep: {batches: 1, reuse: 1, batch_size: 2}, wake: {batches: 2, reuse: 1}}",
    "inference.particles=8",
    "inference.step=0.25",
    "inference.effort=0.005",
    "output.effort=0.02",
    "wandb.mode=disabled",
]
