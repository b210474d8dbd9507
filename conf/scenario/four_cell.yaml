# Four hexagonal cells, neighbours 200 m apart, with the surface at their centre.
defaults: [paper, _self_]

stations: &sites [[0, 200, 30], [0, 400, 30], [-173.2, 300, 30], [173.2, 300, 30]]
user_centres: *sites
user_radius: 90
user_region: hexagon
users: 4
