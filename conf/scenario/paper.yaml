# The paper's stated parameters. Positions are [x, y, z] in metres.
stations: [[0, 200, 30], [0, 400, 30]]  # one per cell; their number is L
surface: [0, 300, 30]
user_centres: [[0, 280, 30], [0, 320, 30]]  # one per cell
user_radius: 10
user_region: disc  # or hexagon, of which user_radius is the circumradius; or radial, uniform in distance
users: 2  # K, per cell
antennas: 4  # M, per base station
user_antennas: 1  # R, half a wavelength apart; a user gets up to R streams
ny: 15
nz: 2
spacing: 0.5  # between the elements, in wavelengths
out_paths: 2  # P, surface to user
in_paths: 2  # Q, base station to surface
element_pattern: null  # cosine weights each path by π·cos^0.57 of its angle from the normal; null is isotropic
d_max: 1.0  # wavelengths
carrier_ghz: 29.9792458  # a wavelength of 10 mm; for hardware.preset, Doppler shifts, the near field and beam squint
power_dbm: 30  # a number, or one per base station
noise_dbm: -80  # a number, or an L × K list
gain_at_1m_db: -30
in_exponent: 2.2  # path-loss exponents: base station to surface,
out_exponent: 2.2  # surface to user,
direct_exponent: 3.67  # and base station to user
weights: inverse_loss  # of the serving link, with mean 1; or equal; or an L × K list
role: null  # of each of the K receivers, or L × K: user, target or eavesdropper; null is all users
hidden_targets: null  # true blocks the targets' direct links, so that only the surface sees them
subcarriers: 1  # each drop becomes a group of this many, which share theta and d
bandwidth_mhz: 1  # that they span; power_dbm and noise_dbm are those of the whole band
delay_spread_ns: 50  # the mean of a scattered path's delay beyond the line of sight's
pooled_power: false  # true lets a base station shift power between subcarriers; false splits it evenly
squint: false  # true gives each subcarrier the steering vectors of its own frequency
coupling: null  # isotropic or dipole couples the elements, and sets their pattern
efficiency: 1  # of a coupled element
structural: true  # false leaves out what a coupled surface scatters even with matched loads
near_field: false  # true makes the waves spherical
scatterer_m: null  # their distance from each end of a scattered path, or [least, most]; null is the link's length
moments: 1  # or each drop becomes this many moments of one morphing period, which share d
speed_mps: 1  # of every receiver, in a horizontal direction of its own
period_ms: 10  # the morphing period; hardware.preset sets its device's
predicted: false  # true chooses the shape for the whole period; false for the channel at its start
