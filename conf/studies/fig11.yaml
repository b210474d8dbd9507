# One drop on a 20 × 20 surface where only one element may move: 400 problems in one batch.
set: {scenario.ny: 20, scenario.nz: 20, drops: 1}
curves:
  - ris
  - fim
  - {label: One element, scheme: fim, set: {single_element: true}}
plot: element_map
