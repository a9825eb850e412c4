# A town in households, schools and one pool for everyone, whose rate follows the season.
data:
  layers: [household, school]
model:
  states: [S, I, R]
  initial: {S: 0.99, I: 0.01}
  transitions:
    - {jump: S -> I, rate: home, contact: I, layer: household}
    - {jump: S -> I, rate: school, contact: I, layer: school, dilution: 1}
    - {jump: S -> I, rate: town, contact: I, layer: everyone, dilution: 1, covariates: {season: winter}}
    - {jump: I -> R, rate: recovery}
  emissions:
    state:
      S: {S: rest, I: 0.001, R: 0.001}
      I: {S: 0.001, I: rest, R: 0.001}
      R: {S: 0.001, I: 0.001, R: rest}
