# Tomato spotted wilt virus in 520 plants (Hughes, McRoberts, Madden & Nelson 1997; from the R package EpiILM).
# Every infected plant acts on every other. No starting value is given.
data:
  observations: ../../../shared/data/tomato/observations.csv
  nodes: ../../../shared/data/tomato/nodes.csv
  start: 42
model:
  states: [S, I]
  initial: observed
  transitions:
    - {jump: S -> I, rate: alpha, contact: I, kernel: {power_law: power}}
  emissions:
    infected: {S: {0: 1}, I: {1: 1}}
