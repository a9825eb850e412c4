# The main job on five simulated data sets.
command: fit
config: conf/sirs.yaml
seeds: 5
cases:
  d32: {nodes: 32}
methods:
  default: {}
