# Heart-transplant patients (R package msm), graded without error. Give the table as data.observations.
data:
  columns: {node: PTNUM, time: years}
model:
  states: [1, 2, 3, 4]
  initial: observed
  transitions:
    - {jump: 1 -> 2, rate: rate_1_2}
    - {jump: 1 -> 4, rate: rate_1_4}
    - {jump: 2 -> 1, rate: rate_2_1}
    - {jump: 2 -> 3, rate: rate_2_3}
    - {jump: 2 -> 4, rate: rate_2_4}
    - {jump: 3 -> 2, rate: rate_3_2}
    - {jump: 3 -> 4, rate: rate_3_4}
  parameters: {rate_1_2: 0.2, rate_1_4: 0.2, rate_2_1: 0.2, rate_2_3: 0.2, rate_2_4: 0.2, rate_3_2: 0.2, rate_3_4: 0.2}
inference:
  method: exact
