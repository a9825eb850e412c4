# Train a TwistNet once, by sleep alone, for use on any graph: `inference.twist=RUN/checkpoints/last.ckpt`.
# Each batch has fresh graphs, visits, masks and parameters. For another model, copy this file and add its `model`,
# with typical values in `model.parameters` and `data.true_parameters`. Without one it is the paper's SIRS.
data:
  kind: sirs
  num_nodes: 64
  train_series: 16
  test_series: 8
inference:
  sweeps: 0
network:
  general: true
  table_width: 4
training:
  rounds: 20
  warmup: 0
  sleep: {batches: 40, reuse: 2, vary: 0.4}
  wake: {batches: 0}
output: {every: 0.5, likelihood_error: false, samples: 0, report: false}
