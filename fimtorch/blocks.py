"""The steps of the paper's algorithm as differentiable functions, to unfold into a network.

`bcd` runs the same code, and repeats the phase and the shape step until each has converged. A size may be
any tensor that broadcasts, so it can be learned per layer, per drop or per element.

Examples:
    >>> blocks = fimtorch.blocks
    >>> state = first = blocks.start(problem)
    >>> for _ in range(5):
    ...     receivers = blocks.receivers(state)
    ...     state = blocks.beamformers(state, receivers)
    ...     state = state.moved(turn=blocks.phase_step(state, receivers))
    ...     state = state.moved(move=blocks.shape_step(state, receivers))
    >>> bool((problem.wsr(*state.design) > first.wsr).all())
    True
"""

from fimtorch.learning.blocks import State, beamformers, phase_step, receivers, sensitivity, shape_step, start

__all__ = ["State", "beamformers", "phase_step", "receivers", "sensitivity", "shape_step", "start"]
