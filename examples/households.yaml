# A household study: each household is swabbed for two weeks after its index case is found. The data are simulated.
data:
  nodes: data/household_members.csv    # node, household, index_case, child
  observations: data/household_swabs.csv
  layers: [household]
model:
  states: [S, I, R]
  initial_by: index_case
  initial: {yes: {I: 1}, no: {S: 1}}
  transitions:
    - {jump: S -> I, rate: community}
    - {jump: S -> I, rate: home, contact: I, layer: household, dilution: 1, covariates: {child=yes: child_effect}}
    - {jump: I -> R, rate: 1 / infectious_days}
  emissions:
    swab:
      S: {negative: 1}
      I: {negative: rest, positive: sensitivity}
      R: {negative: 1}
output:
  time_unit: day
