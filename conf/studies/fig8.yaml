# WSR against the morphing range, at two sizes.
sweep:
  key: scenario.d_max
  values: [0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2]
  label: Morphing range (wavelengths)
set: {scenario.nz: 2}
curves:
  - {label: "FIM, N = 24", scheme: fim, set: {scenario.ny: 12}}
  - {label: "Rigid RIS, N = 24", scheme: ris, set: {scenario.ny: 12}}
  - {label: "FIM, N = 16", scheme: fim, set: {scenario.ny: 8}}
  - {label: "Rigid RIS, N = 16", scheme: ris, set: {scenario.ny: 8}}
