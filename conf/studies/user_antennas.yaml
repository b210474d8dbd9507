# The FIM's gain against the antennas of each user.
sweep: {key: scenario.user_antennas, values: [1, 2, 3, 4], label: Antennas of each user}
set: {solver: joint}
curves: [fim, ris]
plot: [wsr, gain]
