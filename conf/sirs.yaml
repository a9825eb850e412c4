# The paper's SIRS epidemic on a random graph of 32 nodes. Its four rates are learned, each from 0.2.
data:
  kind: sirs
  num_nodes: 32
model:
  states: [S, I, R]
  initial: {S: 0.9, I: 0.1}
  transitions:
    - {jump: S -> I, rate: alpha0}
    - {jump: S -> I, rate: alpha1, contact: I}
    - {jump: I -> R, rate: beta}
    - {jump: R -> S, rate: gamma}
  emissions:
    state:
      S: {S: rest, I: 0.001, R: 0.001}
      I: {S: 0.001, I: rest, R: 0.001}
      R: {S: 0.001, I: 0.001, R: rest}
  parameters: {alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}
output:
  every: 0.1
