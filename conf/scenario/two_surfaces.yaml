# The elements of `geometric` on two walls, one near each group of users.
defaults: [scene, _self_]
_target_: fimtorch.SceneScenario
ny: 8
nz: 4
apertures:
  s: null
  s0: {kind: surface, position: [0, -7, 6]}
  s1: {kind: surface, position: [0, 7, 6]}
