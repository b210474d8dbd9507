# A particle swarm, as a benchmark. It takes any problem, and uses no gradient.
_target_: fimtorch.PSO
name: pso
particles: 30  # of each drop's swarm
iterations: 200  # each evaluates every particle once
inertia: 0.55  # the share of its velocity that a particle keeps
cognitive: 2.0  # the pull towards a particle's own best position
social: 2.0  # the pull towards the swarm's best position
max_speed: 0.1  # the longest step, as a share of the span in which the particles begin
chunk: null  # drops solved at once; null fits a memory budget
