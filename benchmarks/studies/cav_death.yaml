# msm's cav data, with the dates of death taken as exact.
data:
  observations: ../../../shared/data/msm/cav.csv
  resolution: 0
model:
  states: [1, 2, 3, 4]
  initial: observed
  recorded: [4]
  transitions:
    - {jump: 1 -> 2, rate: q12}
    - {jump: 1 -> 4, rate: q14}
    - {jump: 2 -> 1, rate: q21}
    - {jump: 2 -> 3, rate: q23}
    - {jump: 2 -> 4, rate: q24}
    - {jump: 3 -> 2, rate: q32}
    - {jump: 3 -> 4, rate: q34}
