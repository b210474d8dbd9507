# How much of the gain survives few phase bits and displacement levels.
sweep: {key: hardware.phase_bits, values: [1, 2, 3, 4], label: Phase resolution (bits)}
set: {solver: joint}
curves:
  - {label: "FIM, any displacement"}
  - {label: "FIM, 8 levels", set: {hardware.shape_levels: 8}}
  - {label: "FIM, 2 levels", set: {hardware.shape_levels: 2}}
  - {label: "FIM, 8 levels, rounded", set: {hardware.shape_levels: 8, solver.discrete_search: false}}
  - ris
plot: [wsr, gain]
