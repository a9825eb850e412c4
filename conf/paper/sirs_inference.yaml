# The paper's trajectory inference on SIRS, at the true rates. Sized for a GPU.
#   python -m app.infer --config paper/sirs_inference data.num_nodes=128 inference.method=nasx
# Particles keep their default, which is the paper's: 25, and 250 for bpf.
data:
  kind: sirs
  num_nodes: 32
inference:
  guide: false
  sweeps: 0
  step: 0.1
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
  warmup: 1000
  averaging: false
  sleep: {reuse: 1, batch_size: 32, times: 0, fresh_masks: true, learning_rate: 0.001}
output:
  every: 0.1
