# The main job on five simulated data sets, by gradient steps on the time grid.
command: fit
config: conf/sirs.yaml
seeds: 5
settings: [inference.continuous=false]
cases:
  d32: {nodes: 32}
methods:
  default: {}
  # How much of the error is the data's: a fit that starts at the truth, with a finer step.
  from the truth:
    settings:
      - "model.parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}"
      - "inference={method: guided, step: 0.03}"
      - "training={rounds: 5, evaluate_every: 0, wake: {batches: 1, reuse: 20, sweeps: 2, learning_rate: 0.1}}"
      - "output={intervals: false, likelihood_error: false, samples: 0, report: false}"
