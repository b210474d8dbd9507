# One shape for a group of fading blocks, scored on fresh blocks with the same angles.
sweep: {key: fading.correlation, values: [0, 0.5, 0.8, 0.9, 0.99], label: Correlation of the gains between blocks}
set: {fading.blocks: 8}
curves:
  - {label: Shape per block}
  - {label: Shape per group, set: {fading.shared_shape: true}}
  - ris
plot: gain
