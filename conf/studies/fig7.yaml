# WSR against transmit power.
sweep: {key: scenario.power_dbm, values: [10, 15, 20, 25, 30, 35, 40], label: Transmit power (dBm)}
