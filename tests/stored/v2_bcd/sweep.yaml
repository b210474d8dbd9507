sweep: {key: scenario.power_dbm, values: [20, 30]}
curves: [fim]
