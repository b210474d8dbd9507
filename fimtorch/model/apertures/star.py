"""A surface that reflects and transmits at once (STAR), and splits each element's energy between the two."""

import math

import torch
from torch import Tensor

from fimtorch.model.apertures.response import Response, Setting, Steps
from fimtorch.model.tensors import abs2, floor, unit


class Star(Response):
    """A STAR surface. Its setting has each element's reflection r at the front, then its transmission t.

    An element is a lossless, reciprocal two-port, so r and t fix its reflection at the back.
    """

    name = "star"
    two_sided = True

    def of_phases(self, phases: Tensor) -> Setting:
        return phases.repeat(1, 2) / math.sqrt(2)

    def nearest(self, theta: Setting, elements: int) -> Setting:
        sides = self.stored(theta, elements)
        sides = sides + (sides == 0).all(1, keepdim=True)
        return (sides * abs2(sides).sum(1, keepdim=True).rsqrt()).flatten(1)

    def matrix(self, theta: Setting, positions: Tensor, behind: bool) -> Tensor:
        return theta.chunk(2, 1)[behind]

    def back_reflection(self, theta: Setting, positions: Tensor) -> Tensor:
        """Return the r' that makes [[r, t], [t, r']] unitary. It is r if r and t are a quarter turn apart."""
        r, t = theta.chunk(2, 1)
        return -r.conj() * unit(t).square()

    def back_term(self, back: Tensor, through: Tensor) -> Tensor:
        """Return what the back's term adds to the front's in a jump.

        The back's phase turns against that of r, and twice as fast as that of t.
        """
        return back.conj() * unit(through).square()

    def room(self, theta: Setting, elements: int) -> tuple[Steps, Steps]:
        """Return infinite bounds on a step in the angle whose cosine and sine are the two amplitudes.

        Past a pole, a phase turns by π.
        """
        wide = torch.full_like(theta.real[:, :elements], torch.inf)
        return -wide, wide

    def moved(self, theta: Setting, steps: Steps, elements: int) -> Setting:
        front, back = floor(abs2(theta.detach())).sqrt().chunk(2, 1)
        angle = torch.atan2(back, front) + steps
        phases = unit(theta)
        return phases * torch.cat([angle.cos(), angle.sin()], 1)

    def stored(self, theta: Setting, elements: int) -> Tensor:
        return theta.unflatten(1, (2, elements))
