# `geometric` as a scene, whose apertures can be changed, added and removed. See docs/scenes.md.
# Its other fields give the stations b0 and b1, the surface s, and the users u0 to u3.
defaults: [geometric, _self_]
_target_: fimtorch.SceneScenario
apertures: {}  # keys by an aperture's name, or by its kind; as +scenario.apertures.s.response=star
links: {}  # keys by FROM__TO; null blocks the link
uplink: false  # true lets the users send, each with power_dbm
