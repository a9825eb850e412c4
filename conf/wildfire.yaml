# Daily masks of fires, and a network from their covariates to the rate of spread. See docs/wildfires.md.
# With no data.path it runs on SIMULATED fires.
data:
  kind: weeks
training:
  evaluate_every: 25
