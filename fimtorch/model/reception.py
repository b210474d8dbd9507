"""What a design produces."""

from dataclasses import dataclass
from functools import cached_property

from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.rates import rate, signal_and_disturbance
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2


@dataclass(frozen=True, eq=False, repr=False)
class Reception(Record):
    """A design, and who hears which stream how strongly. `Problem.receive` makes it, differentiably.

    Users and their streams are numbered cell by cell, so user k of cell l is l·K + k.

    Examples:
        >>> problem.receive(best.W, best.theta, best.d).heard.shape
        torch.Size([8, 4, 4])
    """

    W: Complex[Tensor, "B L K M"]
    theta: Complex[Tensor, "B N"]
    d: Float[Tensor, "B N"]
    weights: Float[Tensor, "B L K"]
    by_station: Float[Tensor, "B L U K"]  # `heard`, by sending base station, receiver and stream

    @property
    def heard(self) -> Float[Tensor, "B U U"]:
        """[drop, receiver, stream]: the received power, over that receiver's noise."""
        return self.by_station.transpose(1, 2).flatten(2)

    @cached_property
    def rates(self) -> Float[Tensor, "B L K"]:
        """Each user's, in bit/s/Hz."""
        return rate(*signal_and_disturbance(self.by_station)).reshape(self.weights.shape)

    @property
    def wsr(self) -> Float[Tensor, " B"]:
        """The weighted sum of the rates."""
        return (self.weights * self.rates).sum((1, 2))

    @property
    def power(self) -> Float[Tensor, "B L"]:
        """What each base station sends, in watts."""
        return abs2(self.W).sum((2, 3))
