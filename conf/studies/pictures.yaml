# The users' rates, and the first drop's reflected beams and shape.
set: {solver: joint}
curves: [fim, ris]
plot: [rate_cdf, beam_pattern, beam_map, surface, surface_3d]
