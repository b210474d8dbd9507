# Imperfect CSI: (a) convergence, scored on the true channel; (b) WSR against the error.
sweep: {key: csi_error, values: [0, 0.001, 0.01, 0.1, 0.2, 0.4, 0.6, 0.8], label: Normalised MSE ς}
curves: [fim, ris]
plot: [convergence, wsr]
convergence_at: [0, 0.01, 0.8]
