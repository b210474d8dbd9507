# The estimate's error against the pilots' power.
sweep: {key: pilots.power_dbm, values: [0, 10, 20, 30, 40, 50], label: Pilot power (dBm)}
set: {solver: joint, pilots.slots: 64}
curves:
  - fim
  - ris
  - {label: "Rigid RIS, least squares", scheme: ris, set: {estimator: least_squares}}
plot: [nmse, nmse_unsounded]
