# The paper's wildfire experiment: its networks, schedule and evaluation. It was run on a GPU with 24 GB.
# Set data.path to the WildfireSpreadTS folder. The other methods: inference.method=twistnet-dre, nasx or nasmc.
data:
  kind: wildfirespreadts
fire:
  model:
    networks: utae
    strict: true
    start: prior
    covariates: week  # the paper's other regime is `rolling`
    false_alarm: 0.001
    encoder_widths: [64, 64, 64, 128]
    decoder_widths: [128, 64, 32, 32]
    start_encoder_widths: [32, 32, 64]
    start_decoder_widths: [64, 32, 32]
    rate_attention: 128
    attention: 64
    rate_depth: 3
    twistnet_depth: 2
  samples: 16
  temperatures: [0.05, 0.1, 0.25, 0.5, 1.0]
inference:
  method: twistnet-kl
  guide: false
  proposal: euler
  prior: euler
  particles: 16
  step: 0.02
  resample_below: 1
network:
  width: 32
  table_width: 256
  aggregator_width: 3060  # 789,480 weights, for the paper's 789,505
  pooling: mean
  linear_term: false
training:
  rounds: 15
  warmup: 150
  warmup_reuse: 1
  own_times: true
  averaging: false
  evaluate_every: 0
  sleep: {batches: 40, reuse: 25, batch_size: 16, times: 1, steps: [0.02, 0.05, 0.1], learning_rate: 0.0005}
  wake:
    batches: 40
    reuse: 25
    batch_size: 8
    times: 1
    steps: [0.05, 0.1]
    particles: 5
    learning_rate: 0.0005
    decay_after: 0
    betas: [0.9, 0.999]
