data:
  observations: calves.xlsx
  edges: calves.xlsx
  sheets: {observations: Swabs, edges: Contacts}
  columns: {node: Calf, time: Date, source: Calf, target: Pen mate}
model:
  states: [clear, carrier]
  initial: {clear: rest, carrier: prevalence}
  transitions:
    - {jump: clear -> carrier, rate: outside}
    - {jump: clear -> carrier, rate: within_pen, contact: carrier}
    - {jump: carrier -> clear, rate: clearance}
  emissions:
    swab:
      clear: {neg: 1}
      carrier: {neg: rest, pos: sensitivity}
  parameters: {outside: 0.02, within_pen: 0.02, clearance: 0.1, prevalence: 0.2, sensitivity: 0.7}
inference:
  method: exact
