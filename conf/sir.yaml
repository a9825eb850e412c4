# Infection with lasting immunity, seen with a little error. The data are simulated on a random graph.
# For your own, copy this file and replace `data` by {observations: observations.csv, edges: edges.csv}.
data:
  kind: sirs
  test_series: 10
  true_parameters: {outside: 0.03, contact: 0.5, recovery: 0.35, prevalence: 0.1}
model:
  states: [S, I, R]
  initial: {S: rest, I: prevalence}
  transitions:
    - {jump: S -> I, rate: outside}
    - {jump: S -> I, rate: contact, contact: I}
    - {jump: I -> R, rate: recovery}
  emissions:
    state:
      S: {S: rest, I: 0.01, R: 0.01}
      I: {S: 0.01, I: rest, R: 0.01}
      R: {S: 0.01, I: 0.01, R: rest}
  parameters: {outside: 0.2, contact: 0.2, recovery: 0.2, prevalence: 0.2}
