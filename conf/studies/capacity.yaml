# One 4 × 4 link that only the surface carries, in line of sight and with scattering.
sweep: {key: scenario.power_dbm, values: [20, 30, 40, 50, 60], label: Power (dBm)}
set:
  solver: joint
  scenario: geometric
  scenario.stations: [[100, -100, 25]]
  scenario.user_centres: [[14, -7, 1.5]]
  scenario.users: 1
  scenario.user_antennas: 4
  scenario.blockage: [0, 0, 1]
curves:
  - {label: "FIM, scattering", set: {scenario.rician_db: -20}}
  - {label: "RIS, scattering", scheme: ris, set: {scenario.rician_db: -20}}
  - {label: "FIM, line of sight", set: {scenario.rician_db: 200}}
  - {label: "RIS, line of sight", scheme: ris, set: {scenario.rician_db: 200}}
plot: wsr
