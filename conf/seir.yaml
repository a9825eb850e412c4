# Infection with a latent period and lasting immunity. One test finds the pathogen, from the latent period on, and
# the other finds symptoms. The data are simulated on a random graph.
# For your own, copy this file and replace `data` by {observations: observations.csv, edges: edges.csv}.
data:
  kind: sirs
  test_series: 10
  true_parameters: {outside: 0.03, contact: 0.7, onset: 0.8, recovery: 0.35, prevalence: 0.1}
model:
  states: [S, E, I, R]
  initial: {S: rest, I: prevalence}
  transitions:
    - {jump: S -> E, rate: outside}
    - {jump: S -> E, rate: contact, contact: I}
    - {jump: E -> I, rate: onset}
    - {jump: I -> R, rate: recovery}
  emissions:
    pathogen: {S: {0: 0.99, 1: 0.01}, E: {0: 0.1, 1: 0.9}, I: {0: 0.05, 1: 0.95}, R: {0: 0.99, 1: 0.01}}
    symptoms: {S: {0: 0.98, 1: 0.02}, E: {0: 0.98, 1: 0.02}, I: {0: 0.1, 1: 0.9}, R: {0: 0.98, 1: 0.02}}
  parameters: {outside: 0.2, contact: 0.2, onset: 0.2, recovery: 0.2, prevalence: 0.2}
