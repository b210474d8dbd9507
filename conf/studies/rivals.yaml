# A FIM against its rivals, on the same drops.
sweep:
  - {key: scenario.power_dbm, values: [10, 20, 30, 40], label: Power per base station (dBm)}
  - label: Elements
    steps: {16: {scenario.ny: 2}, 32: {scenario.ny: 4}, 64: {scenario.ny: 8}, 96: {scenario.ny: 12}, 128: {scenario.ny: 16}}
set: {scenario: scene, solver: joint}
curves:
  - {label: Rigid, scheme: ris}
  - {label: FIM}
  - {label: Movable, set: {scenario.apertures.s.moves: plane}}
  - label: Connected
    scheme: ris
    set: &connected {scenario.apertures.s: {response: connected, group: 8}}
  - {label: Connected FIM, set: *connected}
  - label: Active
    scheme: ris  # it hardly uses its hundredth of the stations' power, so its cap of 20 dB sets the result
    set: &active {scenario.apertures.s: {response: active, power_share: 0.01, max_amplitude: 10}}
  - {label: Active FIM, set: *active}
baseline: Rigid
plot: [wsr, gain]
figure:  # the active surfaces lie far above the panels of gains
  height: 8
  panels:
    b: {y: {limits: [-3, 67], label: "Gain, if passive (%)"}}
    d: {y: {limits: [-1, 26], label: "Gain, if passive (%)"}}
