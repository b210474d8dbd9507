# `geometric` without cells: both stations serve every user, each within its own budget.
defaults: [scene, _self_]
apertures:
  user: {served_by: [b0, b1]}
