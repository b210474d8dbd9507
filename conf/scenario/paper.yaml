# The paper's stated parameters. Positions are [x, y, z] in metres.
stations: [[0, 200, 30], [0, 400, 30]]  # one per cell; their number is L
surface: [0, 300, 30]
user_centres: [[0, 280, 30], [0, 320, 30]]  # one per cell
user_radius: 10
user_region: disc  # or hexagon, of which user_radius is the circumradius; or radial, uniform in distance
users: 2  # K, per cell
antennas: 4  # M, per base station
ny: 15
nz: 2
out_paths: 2  # P, surface to user
in_paths: 2  # Q, base station to surface
d_max: 1.0  # wavelengths
carrier_ghz: 29.9792458  # a wavelength of 10 mm; only converts hardware.preset
power_dbm: 30  # a number, or one per base station
noise_dbm: -80  # a number, or an L × K list
gain_at_1m_db: -30
in_exponent: 2.2  # path-loss exponents: base station to surface,
out_exponent: 2.2  # surface to user,
direct_exponent: 3.67  # and base station to user
weights: inverse_loss  # of the serving link, with mean 1; or equal; or an L × K list
role: null  # of each of the K receivers, or L × K: user, target or eavesdropper; null is all users
hidden_targets: null  # true blocks the targets' direct links, so that only the surface sees them
