# Likewise, for targets that only a reflecting surface sees.
sweep: {key: constraints.min_rate, values: [0.5, 1, 1.5, 2, 3, 4], label: Rate of each user (bit/s/Hz)}
set: {scenario: sensing_reflected, solver: joint, objective: sensing}
curves: [fim, ris]
plot: [{x: value, y: wsr}, gain]
