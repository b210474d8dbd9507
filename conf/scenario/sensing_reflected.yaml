# `paper` with a third receiver in each cell: a sensing target that only the surface sees.
defaults: [paper, _self_]

users: 3
role: [user, user, target]
hidden_targets: true
weights: equal
