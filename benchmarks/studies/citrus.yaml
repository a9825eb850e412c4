# Citrus tristeza virus in an orchard of 400 trees (Gottwald et al. 1996; from the R package epiphy).
# Times are years. A tree never recovers, so a return to healthy must be an error of the test.
data:
  observations: ../../../shared/data/citrus/observations.csv
  edges: ../../../shared/data/citrus/edges.csv
model:
  states: [S, I]
  initial: {S: rest, I: prevalence}
  transitions:
    - {jump: S -> I, rate: outside}
    - {jump: S -> I, rate: neighbour, contact: I}
  emissions:
    infected: {S: {0: rest, 1: false_positive}, I: {0: rest, 1: sensitivity}}
  parameters: {false_positive: 0.05, sensitivity: 0.9}
