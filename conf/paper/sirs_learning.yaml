# The paper's parameter learning on SIRS. Sized for a GPU.
#   python -m app.fit --config paper/sirs_learning data.num_nodes=64 inference.method=nasx
data:
  kind: sirs
  num_nodes: 32
model:
  parameters: {alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}
inference:
  guide: false
  sweeps: 0
  step: 0.05
  proposal: euler
  prior: euler
  resample_below: 1
  marginals: paths
network:
  encoder: transformer
  width: 64
  layers: 2
  heads: 4
  edge_width: 8
  global_width: 32
  table_width: 64
  aggregator_width: 64
  pooling: mean
  results_ahead: 10  # all of data.visits
  linear_term: false
  node_features: true
training:
  rounds: 25
  warmup: 2500
  warmup_reuse: 1
  own_times: true
  averaging: false
  rescale_start: false
  sleep: {batches: 25, reuse: 25, batch_size: 16, times: 1, fresh_masks: true, learning_rate: 0.0003}
  wake:
    batches: 25
    reuse: 25
    batch_size: 16
    times: 1
    particles: 10
    paths: one
    learning_rate: 0.005
    decay_after: 0
    betas: [0.9, 0.999]
output:
  every: 0.1
