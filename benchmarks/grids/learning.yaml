# Parameter learning from 0.2 on the reference data. The paper's six methods share one budget, sized for a CPU.
command: fit
config: ../shared/data/sirs/model.yaml
seeds: 3
settings:
  - inference.method=twistnet-kl
  - data.observations=../shared/data/sirs/d{nodes}/observations.csv
  - data.edges=../shared/data/sirs/d{nodes}/edges.csv
  - data.nodes=../shared/data/sirs/d{nodes}/nodes.csv
  - "data.true_parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}"
  - "model.parameters={alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}"
  - "output={every: 10, intervals: false, likelihood_error: false, samples: 0, report: false}"
  - training.evaluate_every=0
cases:
  d32: {nodes: 32, answers: ../shared/data/sirs/d32/answers.json}
  d64: {nodes: 64, answers: ../shared/data/sirs/d64/answers.json, seeds: 1}
methods:
  twistnet-kl:
    settings: [inference.guide=false, &budget "training={warmup: 40, sleep: {batches: 3, batch_size: 16}, wake: {batch_size: 8}}", &few "inference={step: 0.1, particles: 10}"]
  twistnet-dre: {settings: [inference.method=twistnet-dre, *budget, *few]}
  tag-dre: {settings: [inference.method=tag-dre, *budget, *few]}
  nasx: {settings: [inference.method=nasx, *budget, *few]}
  nasmc: {settings: [inference.method=nasmc, *budget, *few]}
  bpf: {settings: [inference.method=bpf, *budget, inference.step=0.1]}
