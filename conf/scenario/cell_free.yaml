# `geometric` without cells: both stations serve every user, each within its own budget.
defaults: [scene, _self_]
_target_: fimtorch.SceneScenario
apertures:
  user: {served_by: [b0, b1]}
