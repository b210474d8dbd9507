# The smallest SNR of the sensing targets, in dB. Needs solver=joint, and a scenario with targets.
_target_: fimtorch.Sensing
