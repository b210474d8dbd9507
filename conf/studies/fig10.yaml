# Each user's rate on the map of four cells. The scenario keeps its noise and power.
set: {scenario: four_cell}
curves: [ris, fim]
plot: rate_map
