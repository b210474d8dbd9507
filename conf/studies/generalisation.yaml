# The network of solver.checkpoint at other sizes and powers, beside bcd at full and at equal depth.
generalisation: true  # the curves follow from the checkpoint, and so do the sweeps unless `sweep` is given
plot: [wsr, gain]
