# The inverse of the Cramér-Rao bound on a target's azimuth, in dB. Needs solver=joint, and a station with targets.
_target_: fimtorch.Crb
echo_db: 0  # the echo's power gain, over the station's noise in watts
symbols: 100  # over which the station listens
station: 0  # that senses
