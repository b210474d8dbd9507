# The usual benchmarks beside our solvers, with their times. The relaxation is examples/sdr.py, which needs
# CVXPY and a checkout; without them, the study says so and draws the rest.
sweep:
  label: Elements
  steps: {8: {scenario.ny: 4}, 16: {scenario.ny: 8}, 24: {scenario.ny: 12}, 32: {scenario.ny: 16}}
set: {scenario.nz: 2}
curves:
  - {label: Joint, set: {solver: joint}}
  - {label: "Joint, best of 64 starts", set: {solver: joint, solver.starts: 64}}
  - {label: BCD, set: {solver: bcd}}
  - {label: Particle swarm, set: {solver: pso}}
  - {label: Semidefinite relaxation, optional: true, set: {solver._target_: examples.sdr.SDR}}
baseline: BCD
plot: [wsr, gain, time]
figure: {panels: {c: {y: {log: true}}}}
