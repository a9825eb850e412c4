# Infection without immunity, seen through a test that misses some cases. The data are simulated on a random graph.
# For your own, copy this file and replace `data` by {observations: observations.csv, edges: edges.csv}.
data:
  kind: sirs
  test_series: 10
  true_parameters: {outside: 0.05, contact: 0.4, recovery: 0.5, prevalence: 0.2, sensitivity: 0.85}
model:
  states: [S, I]
  initial: {S: rest, I: prevalence}
  transitions:
    - {jump: S -> I, rate: outside}
    - {jump: S -> I, rate: contact, contact: I}
    - {jump: I -> S, rate: recovery}
  emissions:
    infected: {S: {0: 1}, I: {0: rest, 1: sensitivity}}
  parameters: {outside: 0.2, contact: 0.2, recovery: 0.2, prevalence: 0.1, sensitivity: 0.7}
