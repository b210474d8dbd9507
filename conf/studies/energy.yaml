# Energy efficiency against the size of the surface, for elements that are held and for ones that latch.
sweep:
  key: scenario.ny
  values: [4, 8, 16, 32, 64, 128]
  label: Elements in each of the two rows
set: {solver: joint, objective: energy_efficiency}
curves:
  - {label: "FIM, latching", set: {objective.holding_w: 0}}
  - {label: "FIM, held at 20 mW/λ²"}
  - {label: "FIM, held at 1 W/λ²", set: {objective.holding_w: 1}}
  - ris
plot: [value, gain]
