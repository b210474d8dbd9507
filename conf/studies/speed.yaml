# The devices of the paper's Table I at 30 GHz, each with its own range and morphing period.
sweep: {key: scenario.speed_mps, values: [0.001, 0.01, 0.03, 0.1, 0.3, 1, 3], label: Speed of the users (m/s)}
set: {solver: joint, scenario.moments: 16}
curves:
  - {label: "Bai et al., 10 ms", set: {hardware.preset: bai2021}}
  - {label: "Bai et al., predicted", set: {hardware.preset: bai2021, scenario.predicted: true}}
  - {label: "Ni et al., 30 ms", set: {hardware.preset: ni2022}}
  - {label: "Niu et al., 500 ms", set: {hardware.preset: niu2022}}
  - {scheme: ris, set: {hardware.preset: bai2021}}
plot: gain
