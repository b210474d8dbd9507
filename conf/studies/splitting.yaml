# Rate splitting against plain beamforming, for three users on two antennas, who each need a least rate.
sweep: {key: scenario.power_dbm, values: [20, 25, 30, 35, 40]}
set: {scenario: transmit, solver: joint, scenario.users: 3, scenario.nz: 1, constraints.min_rate: 0.8}
curves:
  - {label: "FIM, rate splitting", set: {objective: rate_splitting}}
  - fim
  - {label: "Rigid array, rate splitting", scheme: rigid, set: {objective: rate_splitting}}
  - rigid
