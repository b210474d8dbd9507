# Rician links whose angles and phases follow the positions. The surface hangs on a wall that faces
# +x, with two groups of users in front of it and their base stations 140 m away.
# `paper` describes the fields that the two share.
defaults: [paper, _self_]

_target_: fimtorch.Geometric
stations: [[100, -100, 25], [100, 100, 25]]  # positions are the arrays' centres
surface: [0, 0, 6]
user_centres: [[14, -7, 1.5], [14, 7, 1.5]]
user_radius: 6
ny: 8
nz: 8
out_paths: 4  # scattered paths, beside the line of sight
in_paths: 4
direct_paths: 8
carrier_ghz: 3.5  # sets the line of sight's phase, and the loss at 1 m
gain_at_1m_db: null  # null is free space at the carrier
noise_dbm: -94
weights: equal
facing_azimuth_deg: 0  # of the surface's normal, from x towards y
facing_elevation_deg: 0
roll_deg: 0  # about the normal; at 0 the surface's own y axis is horizontal
array_axis: [0, 1, 0]  # of a base station's array, or one per base station
user_axis: [0, 1, 0]  # of the users' antennas; or L × K of them
# Each of these three is a number, or one per kind of link: [to the surface, from the surface, direct].
rician_db: [10, 3, -10]  # inf is pure line of sight, and -inf has none
blockage: [0, 0, 0.2]  # the chance that a link carries nothing
spread_deg: 20  # the standard deviation of the scattered paths about the line of sight, across and up
element_pattern: cosine  # or isotropic, which also sees behind the surface
