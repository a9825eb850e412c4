# Wildfire spread with light networks and the guide, sized for two CPU cores.
# With no data.path it runs on SIMULATED fires. For real ones, see docs/wildfires.md.
data:
  kind: weeks
inference:
  step: 0.5
  particles: 4
  guide_iterations: 1
network:
  width: 8
  table_width: 4
training:
  rounds: 25
  warmup: 2
  evaluate_every: 5
  sleep: {batches: 1, batch_size: 2, reuse: 4, times: 3, learning_rate: 0.003}
  wake:
    batches: 10
    batch_size: 4
    reuse: 2
    times: 4
    particles: 2
    learning_rate: 0.02
    decay_after: 150
    betas: [0.9, 0.99]
