# From the ideal surface to one that can be built. Each step adds a limit, which the rigid surface shares.
sweep:
  steps:
    Ideal: {}
    Slope 0.5: {hardware: {max_slope: 0.5}}
    9 levels: {hardware: {max_slope: 0.5, shape_levels: 9}}
    2 bits: &built {hardware: {max_slope: 0.5, shape_levels: 9, phase_bits: 2}}
    CSI error: &estimated {<<: *built, csi_error: 0.001, robust: true}
    Slow shape: {<<: *estimated, fading: {blocks: 8, correlation: 0.9, shared_shape: true}}
set: {solver: joint}
curves: [fim, {scheme: ris, set: {fading.shared_shape: false}}]
plot: [gain, wsr]
