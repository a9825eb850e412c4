"""Settings for tiny runs of the commands."""

TINY = [
    "data={num_nodes: 4, degree: 2, train_series: 3, test_series: 2, visits: 3, end: 2}",
    "training={rounds: 1, warmup: 1, sleep: {batches: 1, reuse: 1, batch_size: 2}, wake: {batches: 2, reuse: 1}}",
    "inference.particles=8",
    "inference.step=0.25",
    "inference.effort=0.05",
    "output.effort=0.02",
    "wandb.mode=disabled",
]
