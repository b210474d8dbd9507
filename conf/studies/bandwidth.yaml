# One surface for the whole band. With a delay spread of 50 ns, the paths dephase from about 3 MHz on.
sweep: {key: scenario.bandwidth_mhz, values: [0.1, 1, 3, 10, 30, 100, 300], label: Bandwidth (MHz)}
set: {solver: joint, scenario.subcarriers: 128}
curves: [fim, ris]
plot: [wsr, gain]
