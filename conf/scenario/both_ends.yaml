# One 4 × 4 MIMO link in rich scattering, with a FIM at both ends and no surface between them.
defaults: [scene, _self_]
_target_: fimtorch.SceneScenario
stations: [[100, 0, 25]]
user_centres: [[14, 0, 1.5]]
users: 1
d_max: 0.5
blockage: 0
spread_deg: 40
apertures:
  s: null
  b0: {ny: 2, nz: 2, moves: normal}
  u0: {ny: 2, nz: 2, moves: normal}
