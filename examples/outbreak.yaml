# An outbreak in a boarding school, as a line list. Onsets and recoveries are dated to the day, and infections are
# never seen. The data are simulated.
data:
  nodes: data/outbreak.csv    # node, dormitory, first_case, onset, recovered
  events: {onset: I, recovered: R}
  layers: [dormitory]
  origin: 2024-01-08
  start: 0
  end: 70
model:
  states: [S, E, I, R]
  recorded: [I, R]
  stages: {E: 2}
  initial_by: first_case
  initial: {yes: {I: 1}, no: {S: 1}}
  transitions:
    - {jump: S -> E, rate: dormitory, contact: I, layer: dormitory}
    - {jump: S -> E, rate: school, contact: I, layer: everyone, dilution: 1}
    - {jump: E -> I, rate: 1 / incubation_days}
    - {jump: I -> R, rate: 1 / ill_days}
  parameters: {incubation_days: 4}
  fixed: [incubation_days]    # known from other studies
