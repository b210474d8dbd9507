"""The records that solvers pass around."""

from dataclasses import dataclass

from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model.record import Record


@dataclass(frozen=True, eq=False)
class Design(Record):
    """The variables (W, theta, d), with W in units of the power budget."""

    beams: Complex[Tensor, "B L K M"]
    phases: Complex[Tensor, "B N"]
    shape: Float[Tensor, "B N"]


@dataclass(frozen=True, eq=False)
class Outcome(Record):
    """The design at which a solver stopped, and how it got there."""

    design: Design
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]
    history: Float[Tensor, "B T"] | None = None
    stalled: Bool[Tensor, " B"] | None = None  # see `Stop.STALLED`
    merit: Float[Tensor, " B"] | None = None  # see `RankedSolution`; by default the objective on the system
