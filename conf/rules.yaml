# Learn a rule from noisy snapshots. The data come from a threshold: it takes about three active neighbours of six.
# The model knows only that the rate is a smooth function of their number. See responses.csv, and the report.
data:
  kind: sirs
  num_nodes: 128
  regular: true
  degree: 6
  train_series: 20
  test_series: 5
  true_transitions:
    - {jump: idle -> active, rate: 0.02}
    - {jump: idle -> active, contact: active, response: 1.2 * n^4 / (3^4 + n^4)}
    - {jump: active -> idle, rate: ceasing}
  true_parameters: {ceasing: 0.3}
model:
  states: [idle, active]
  initial: {idle: 0.7, active: 0.3}
  transitions:
    - {jump: idle -> active, contact: active, response: learned}
    - {jump: active -> idle, rate: ceasing}
  emissions:
    state: {idle: {idle: rest, active: 0.02}, active: {idle: 0.02, active: rest}}
inference:
  method: auto
