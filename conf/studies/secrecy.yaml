# The secrecy rate against the power, with an eavesdropper in each cell.
sweep: {key: scenario.power_dbm, values: [0, 10, 20, 30, 40, 50], label: Power of each base station (dBm)}
set: {solver: joint, objective: secrecy, scenario.users: 3, scenario.role: [user, user, eavesdropper]}
curves: [fim, ris]
plot: [value, gain]
