# The users' sum rate against the SNR that is left for the targets.
sweep: {key: constraints.min_rate, values: [1, 3, 5, 7, 8, 9], label: Rate of each user (bit/s/Hz)}
set: {scenario: sensing_transmit, solver: joint, objective: sensing}
curves: [fim, rigid]
plot: [{x: value, y: wsr}, gain]
