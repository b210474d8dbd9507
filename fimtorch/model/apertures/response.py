"""What a surface does to the signal that arrives. The base class shifts each element's phase."""

from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.model.hardware import Hardware
from fimtorch.model.tensors import unit

Setting = Complex[Tensor, "B size"]  # a surface's part of theta
Steps = Float[Tensor, "B further"]


class Response:
    """A surface's response Θ. By default each element has one coefficient of modulus 1.

    A subclass sets `name`, and overrides `matrix` if Θ is not diag(theta). A surface takes it as
    `response: NAME`, and its constructor's arguments as further keys. For variables beyond the phases,
    it also overrides `nearest`, `room` and `moved`.

    Examples:
        >>> class Lossy(fimtorch.Response):
        ...     name = "lossy"
        ...     def matrix(self, theta, positions, behind):
        ...         return 0.8 * theta
    """

    name: ClassVar[str] = "phases"
    named: ClassVar[dict[str, type["Response"]]] = {}
    two_sided: ClassVar[bool] = False  # whether paths that pass through the surface meet another Θ
    has_phases: ClassVar[bool] = True  # whether each entry of theta is an element's, with a phase of its own
    is_discrete = False  # whether `rounded` changes a setting even without phase bits
    noise: float  # watts that each element adds before it amplifies; only a response with `power` has it
    power: float  # watts that the surface may send

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)
        Response.named[cls.name] = cls

    @property
    def amplifies(self) -> bool:
        return hasattr(self, "power")

    def check(self, elements: int) -> None:
        """Refuse a surface of this size, if the response does not suit it."""

    def of_phases(self, phases: Complex[Tensor, "B N"]) -> Setting:
        """Return the setting that is most like a surface of plain phase shifters with these phases."""
        return phases

    def nearest(self, theta: Setting, elements: int) -> Setting:
        """Return the nearest allowed setting, differentiably."""
        return unit(theta)

    def rounded(self, theta: Setting, hardware: Hardware) -> Setting:
        """Return the nearest setting that the hardware's phase bits allow."""
        if not hardware.phase_bits:
            return theta
        phases = hardware.round_phases(theta)
        return phases if type(self).nearest is Response.nearest else phases * theta.abs()

    def matrix(self, theta: Setting, positions: Float[Tensor, "B N 3"], behind: bool) -> Tensor:
        """Return Θ: its diagonal [B, N], all of it [B, N, N], or its blocks [B, blocks, size, size].

        Args:
            theta: The setting. It is 0 where the scheme removes the surface, and Θ must then be 0 too.
            positions: Of the elements, in wavelengths.
            behind: Whether it is for the paths that pass from the front of a `two_sided` surface to its back.
                Those that pass the other way meet its transpose.
        """
        return theta

    def back_reflection(self, theta: Setting, positions: Float[Tensor, "B N 3"]) -> Tensor:
        """Return Θ for the paths that stay behind a `two_sided` surface. By default both reflect alike."""
        return self.matrix(theta, positions, False)

    def back_term(
        self, back: Complex[Tensor, "*S N"], through: Complex[Tensor, "*S N"]
    ) -> Complex[Tensor, "*S N"]:
        """Return what the back's term adds to the front's in a jump, once the term `through` is made real."""
        return back

    def room(self, theta: Setting, elements: int) -> tuple[Steps, Steps]:
        """Return the bounds on a step in each variable beside the phases. A step of 1 is like a radian."""
        none = torch.zeros_like(theta.real[:, :0])
        return none, none

    def may_step(self, turns: Bool[Tensor, "B N"]) -> Tensor | bool:
        """Return which of those variables are still free, once only the phases `turns` are unrounded."""
        return True

    def moved(self, theta: Setting, steps: Steps, elements: int) -> Setting:
        """Return the setting after `steps` in the variables that `room` bounds, differentiably."""
        return theta

    def stored(self, theta: Setting, elements: int) -> Tensor:
        """Return the setting in the form that a solution file stores."""
        return theta

    def setting(self, stored: Tensor) -> Setting:
        """Return the setting from its form in a solution file. This is the inverse of `stored`."""
        return stored.flatten(1)


Response.named[Response.name] = Response
