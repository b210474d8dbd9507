# Convergence of the five schemes.
plot: convergence
