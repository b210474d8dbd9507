# python solve.py study=examples/antennas.yaml
sweep: {key: scenario.antennas, values: [2, 4, 8], label: Antennas per base station}
set: {solver: joint}
curves:
  - fim
  - {label: "FIM, half the range", scheme: fim, set: {scenario.d_max: 0.5}}
  - ris
plot: [wsr, gain]
