# From the ideal surface to one that can be built, a limit at a time. Each rigid surface shares the limits
# of the FIM above it.
set: {solver: joint}
curves:
  - {label: Ideal}
  - {label: Rigid, scheme: ris}
  - {label: Slope 0.5, set: {hardware.max_slope: 0.5}}
  - {label: 9 levels, set: {hardware: {max_slope: 0.5, shape_levels: 9}}}
  - {label: 2 bits, set: &built {hardware: {max_slope: 0.5, shape_levels: 9, phase_bits: 2}}}
  - {label: "Rigid, 2 bits", scheme: ris, set: {hardware.phase_bits: 2}}
  - {label: CSI error, set: {<<: [*built, &error {csi_error: 0.001, robust: true}]}}
  - {label: "Rigid, CSI error", scheme: ris, set: {<<: *error, hardware.phase_bits: 2}}
  - {label: Slow shape, set: {<<: [*built, *error], fading: {blocks: 8, correlation: 0.9, shared_shape: true}}}
  - {label: "Rigid, fading", scheme: ris, set: {<<: *error, hardware.phase_bits: 2, fading: {blocks: 8, correlation: 0.9}}}
baseline: Rigid
plot: wsr
