# Trajectory inference at the true rates, on the reference data. The methods with a network and no guide share one budget.
command: infer
config: ../shared/data/sirs/model.yaml
repeats: 3
repeat_series: 8
settings:
  - inference.method=twistnet-kl
  - "output={intervals: false, likelihood_error: false, samples: 0, report: false}"
  - data.observations=../shared/data/sirs/d{nodes}/observations.csv
  - data.edges=../shared/data/sirs/d{nodes}/edges.csv
  - data.nodes=../shared/data/sirs/d{nodes}/nodes.csv
  - data.truth=../shared/data/sirs/d{nodes}/truth.npz
cases:
  d32: {nodes: 32, answers: ../shared/data/sirs/d32/answers.json}
  d64: {nodes: 64, answers: ../shared/data/sirs/d64/answers.json}
  d128: {nodes: 128, answers: ../shared/data/sirs/d128/answers.json}
  d256: {nodes: 256, answers: ../shared/data/sirs/d256/answers.json}
methods:
  mean-field: {settings: [inference.method=mean-field]}
  twistnet-kl: {settings: [inference.guide=false, &budget training.warmup=80, &step inference.step=0.1]}
  twistnet-dre: {settings: [inference.method=twistnet-dre, *budget, *step]}
  tag-dre: {settings: [inference.method=tag-dre, *budget, *step]}
  nasx: {settings: [inference.method=nasx, *budget, *step]}
  nasmc: {settings: [inference.method=nasmc, *budget, *step]}
  bpf: {settings: [inference.method=bpf, *step]}
  # With no twist the rows above are filtering marginals. These two take the final particles' paths, as the paper does.
  nasmc, paths: {settings: [inference.method=nasmc, *budget, *step, inference.marginals=paths], repeats: 0, cases: [d32]}
  bpf, paths: {settings: [inference.method=bpf, *step, inference.marginals=paths], repeats: 0, cases: [d32]}
