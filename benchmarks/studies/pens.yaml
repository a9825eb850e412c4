# A small simulated study: 30 pens of 4 animals, each pen tested 6 times with an imperfect test.
data: {edges: pen.csv, series: 30, visits: 6, missing: 0.1, start: 0, end: 6}
model:
  states: [S, C]
  initial: {S: rest, C: prevalence}
  transitions:
    - {jump: S -> C, rate: external}
    - {jump: S -> C, rate: within_pen, contact: C}
    - {jump: C -> S, rate: clearance}
  emissions:
    swab: {S: {0: 1}, C: {0: rest, 1: sensitivity}}
  parameters: {external: 0.08, within_pen: 0.15, clearance: 0.35, prevalence: 0.25, sensitivity: 0.85}
