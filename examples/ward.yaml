# A hospital ward. Patients come and go, some bring the organism with them, and all are swabbed on admission and
# twice a week. From day 90 the ward is cleaned more often. The data are simulated.
data:
  nodes: data/ward_patients.csv    # node, entry, exit
  observations: data/ward_swabs.csv
  covariates: data/ward_cleaning.csv    # time, extra_cleaning
model:
  states: [clear, colonised]
  initial: {clear: rest, colonised: imported}
  transitions:
    - jump: clear -> colonised
      rate: transmission
      contact: colonised
      layer: everyone
      dilution: 1
      covariates: {extra_cleaning: cleaning_effect}
  emissions:
    swab:
      clear: {negative: 1}
      colonised: {negative: rest, positive: sensitivity}
output:
  time_unit: day
