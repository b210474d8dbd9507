# The weighted sum rate over the power that is consumed. Needs solver=joint.
_target_: fimtorch.EnergyEfficiency
efficiency: 0.4  # of the amplifiers
static_w: 1.0  # what the network draws in any case
element_w: 0.005  # per element
holding_w: 0.02  # per squared wavelength of displacement; 0 for a mechanism that latches
