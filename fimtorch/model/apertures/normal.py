"""Elements that move along the aperture's normal: a flexible intelligent metasurface."""

from dataclasses import dataclass

from fimtorch.errors import check_number
from fimtorch.model.apertures.movement import Movement, Rest
from fimtorch.model.axes import MAX_RANGE


@dataclass(frozen=True)
class Normal(Movement):
    """Each element moves along the aperture's normal, by up to `d_max` to either side."""

    name = "normal"
    axes = (0,)

    d_max: float  # wavelengths to either side

    def __post_init__(self) -> None:
        check_number("d_max", self.d_max, 0, MAX_RANGE)

    def bounds(self, rest: Rest) -> tuple[float, float]:
        return -self.d_max, self.d_max

    def check(self, rest: Rest) -> None:
        if type(self) is not Normal:  # these bounds always hold the grid
            super().check(rest)
