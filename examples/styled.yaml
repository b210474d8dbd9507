sweep: {key: scenario.power_dbm, values: [0, 10, 20, 30], label: $P_t$ (dBm)}
set: {scenario: paper_fitted, solver: joint}
curves:
  - {label: 'FIM, $d_\mathrm{max} = \lambda$', scheme: fim}
  - {label: Rigid, scheme: ris}
figure:
  maths: true
  legend: lower right
  intervals: bands
  y: {log: true, label: 'Sum rate $R_\Sigma$ (bit/s/Hz)'}
  curves: {Rigid: {color: black, linestyle: ":"}}
