# Figure 5 of the paper for designs that take their estimate as exact, and for those that allow for its error.
sweep: {key: csi_error, values: [0, 0.001, 0.01, 0.03, 0.1], label: Normalised MSE of the CSI}
set: {solver: joint}
curves:
  - fim
  - {label: "FIM, robust", set: {robust: true}}
  - ris
  - {label: "Rigid RIS, robust", scheme: ris, set: {robust: true}}
  - {label: "No surface, robust", scheme: none, set: {robust: true}}
