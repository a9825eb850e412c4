# Heart-transplant patients (R package msm): the disease only worsens, and neighbouring grades are confused.
data:
  columns: {node: PTNUM, time: years}
model:
  states: [1, 2, 3, 4]
  initial: {1: 1}
  transitions:
    - {jump: 1 -> 2, rate: rate_1_2}
    - {jump: 1 -> 4, rate: rate_1_4}
    - {jump: 2 -> 3, rate: rate_2_3}
    - {jump: 2 -> 4, rate: rate_2_4}
    - {jump: 3 -> 4, rate: rate_3_4}
  emissions:
    state:
      1: {1: rest, 2: misclassification_1_2}
      2: {1: misclassification_2_1, 2: rest, 3: misclassification_2_3}
      3: {2: misclassification_3_2, 3: rest}
      4: {4: 1}
  parameters:
    {rate_1_2: 0.2, rate_1_4: 0.2, rate_2_3: 0.2, rate_2_4: 0.2, rate_3_4: 0.2, misclassification_1_2: 0.1,
     misclassification_2_1: 0.1, misclassification_2_3: 0.1, misclassification_3_2: 0.1}
inference:
  method: exact
