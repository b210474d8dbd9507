# The morphing ranges of the paper's Table I. Only the range in wavelengths changes with the
# carrier; the path losses stay those of the scenario.
sweep: {key: scenario.carrier_ghz, values: [3.5, 6, 10, 15, 28, 39, 60], label: Carrier frequency (GHz)}
curves:
  - {label: One wavelength, set: {scenario.d_max: 1}}
  - {label: "Bai et al., 5.5 mm", set: {hardware.preset: bai2021}}
  - {label: "Ni et al., 4 mm", set: {hardware.preset: ni2022}}
  - {label: "Niu et al., 0.35 mm", set: {hardware.preset: niu2022}}
  - ris
plot: gain
