# A stacked metasurface that does all the beamforming: antenna k sends the stream of user k, with no precoder.
# Three layers of 5 × 5 phase shifters stand 1.5 wavelengths apart before the station's 2 × 2 antennas.
defaults: [scene, _self_]
_target_: fimtorch.SceneScenario
stations: [[0, 0, 10]]
user_centres: [[60, 0, 1.5]]
user_radius: 25
users: 4
ny: 5
nz: 5
carrier_ghz: 29.9792458  # a wavelength of 1 cm
near_field: true  # so that the layers may morph
power_dbm: 15
apertures:
  b0: {ny: 2, nz: 2, precoder: false}
  surface: {moves: null}
  s: {position: [0.015, 0, 10]}
  s1: {kind: surface, position: [0.03, 0, 10]}
  s2: {kind: surface, position: [0.045, 0, 10]}
links:
  station__user: null
  station__surface: null
  surface__user: null
  b0__s: {diffraction: true}
  s__s1: {diffraction: true}
  s1__s2: {diffraction: true}
  s2__user: {}
