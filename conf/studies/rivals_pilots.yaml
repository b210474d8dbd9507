# The surfaces of `rivals` when the channel must be measured, and the pilots come out of the coherence time.
sweep: {key: pilots.slots, values: [8, 16, 32, 64, 128]}
set: {scenario: scene, solver: joint, pilots.coherence: 2000}
curves:
  - {label: Rigid, scheme: ris}
  - {label: FIM}
  - {label: Movable, set: {scenario.apertures.s.moves: plane}}
  - label: Connected
    scheme: ris
    set: &connected {scenario.apertures.s: {response: connected, group: 8}}
  - {label: Connected FIM, set: *connected}
  - label: Active
    scheme: ris
    set: &active {scenario.apertures.s: {response: active, power_share: 0.01, max_amplitude: 10}}
  - {label: Active FIM, set: *active}
baseline: Rigid
plot: [net_rate, gain]
figure:  # the active surfaces lie far above the panel of gains
  x: {log: true}
  panels:
    b: {y: {limits: [-16, 22], label: "Gain, if passive (%)"}}
