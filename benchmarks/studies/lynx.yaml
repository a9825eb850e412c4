# The terms of Kéry and Royle (2021, section 9.6.1), in continuous time. n is the occupied share of the neighbours.
model:
  states: [empty, occupied]
  initial: {empty: rest, occupied: first, covariates: {forest: first_forest}}
  transitions:
    - {jump: empty -> occupied, rate: arrival, contact: occupied, dilution: 1, response: exp(arrival_share * n), covariates: {forest: arrival_forest}}
    - {jump: occupied -> empty, rate: loss, contact: occupied, dilution: 1, response: exp(loss_share * n), covariates: {forest: loss_forest}}
  emissions:
    y1: &seen {empty: {0: 1}, occupied: {0: rest, 1: detect, covariates: {forest: detect_forest}}}
    y2: *seen
    y3: *seen
