# Phases and shape from the angles and mean powers alone, scored on fresh fading.
sweep: {key: scenario.rician_db, values: [-10, 0, 10, 20], label: Rician factor (dB)}
set: {scenario: geometric, solver: joint, fading.blocks: 16}
curves:
  - {label: "FIM, per block"}
  - {label: "FIM, statistical", set: {fading.shared_surface: true}}
  - {label: "RIS, statistical", scheme: ris, set: {fading.shared_surface: true}}
  - none
baseline: "RIS, statistical"
plot: [wsr, gain]
