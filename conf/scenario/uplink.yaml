# The uplink of `geometric`: each user sends with power_dbm, and its station has a linear MMSE receiver.
defaults: [scene, _self_]
_target_: fimtorch.SceneScenario
uplink: true
power_dbm: 23
