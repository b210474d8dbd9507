# Rate splitting against plain beamforming, for three users on two antennas.
sweep: {key: scenario.power_dbm, values: [0, 10, 20, 30, 40]}
set: {scenario: transmit, solver: joint, scenario.users: 3, scenario.nz: 1}
curves:
  - {label: "FIM, rate splitting", set: {objective: rate_splitting}}
  - fim
  - {label: "Rigid array, rate splitting", scheme: rigid, set: {objective: rate_splitting}}
  - rigid
figure: {legend: upper left}
