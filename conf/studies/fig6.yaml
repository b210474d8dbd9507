# SNR: (a) convergence; (b, c) the iterations and the time that it takes.
sweep: {key: snr_db, values: [-20, -10, 0, 10, 20], label: SNR of the direct link (dB)}
curves: [fim, ris]
plot: [convergence, iterations, time]
convergence_at: [-10, 0, 10]
