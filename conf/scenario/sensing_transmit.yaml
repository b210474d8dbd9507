# A base station that morphs, with two users and three sensing targets.
defaults: [transmit, _self_]

_target_: fimtorch.Transmit
users: 5
role: [user, user, target, target, target]
ny: 4
nz: 2
