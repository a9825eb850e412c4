# Measles in Hagelloch, 1861, from the line list alone. Follow-up ends with the last removal.
data:
  nodes: ../../../shared/data/hagelloch/children.csv
  events: {infectious: I, removed: R}
  resolution: 0  # twinSIR takes these times as exact
  layers: [household, class1, class2]
  start: 0
  end: 92.5452383686788
model:
  states: [S, I, R]
  recorded: [I, R]
  initial_by: first
  initial: {yes: {I: 1}, no: {S: 1}}
  transitions:
    - {jump: S -> I, rate: background}
    - {jump: S -> I, rate: household, contact: I, layer: household}
    - {jump: S -> I, rate: class1, contact: I, layer: class1}
    - {jump: S -> I, rate: class2, contact: I, layer: class2}
    - {jump: S -> I, rate: village, contact: I, layer: everyone}
    - {jump: I -> R, rate: removal}
