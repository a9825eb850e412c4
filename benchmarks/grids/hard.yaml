# Two regimes with few results, where the guide is weakest and a learned twist has room to help.
command: infer
config: conf/sirs.yaml
repeats: 16
repeat_series: 32
settings:
  - "output={intervals: false, likelihood_error: false, samples: 0, report: false}"
  - "data={num_nodes: 64, train_series: 32, test_series: 32}"
  - "model.initial={S: 0.98, I: 0.02}"
  - inference.step=0.1
  - training.warmup=120
cases:
  rare:
    nodes: 64
    settings:
      - data.missing=0.95
      - "data.true_parameters={alpha0: 0.002, alpha1: 0.6, beta: 0.4, gamma: 0.05}"
      - "model.parameters={alpha0: 0.002, alpha1: 0.6, beta: 0.4, gamma: 0.05}"
  strong:
    nodes: 64
    settings:
      - data.missing=0.9
      - "data.true_parameters={alpha0: 0.002, alpha1: 3, beta: 0.8, gamma: 0.3}"
      - "model.parameters={alpha0: 0.002, alpha1: 3, beta: 0.8, gamma: 0.3}"
methods:
  mean-field: {settings: [inference.method=mean-field]}
  guide: {settings: [inference.method=guided, inference.sweeps=0]}
  guide and pooled twist: {settings: [inference.sweeps=0, network.pair_rank=0]}
  guide and twist with edges: {settings: [inference.sweeps=0]}
  # Where the results fit both an outbreak and its end, a flatter twist might keep particles on both sides.
  "guide and twist with edges, tempered": {settings: [inference.sweeps=0, inference.temperature=0.8]}
