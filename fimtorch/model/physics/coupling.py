"""Mutual coupling between minimum-scattering antennas, which changes whenever an element moves.

Z is the elements' impedance matrix over one element's resistance. With T = 2·(Z + I)⁻¹, a station or a user
multiplies its side of every link by T. A surface with loads Γ acts as Θ = −2·((I − Γ)·Z + I + Γ)⁻¹·(I − Γ).
Signals are rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_choice, check_number, warn
from fimtorch.model.tensors import floor, phasor, solve

ELEMENTS = ("isotropic", "dipole")
KEYS = ("coupling", "efficiency", "structural")  # of an aperture, a channel or a scenario
# Wavelengths between two elements. Below the first the model is refused, and below the second it warns.
LEAST_DISTANCE, TRUSTED_DISTANCE = 0.05, 0.2

Rows = Complex[Tensor, "B J N"]
Matrix = Complex[Tensor, "B N N"]


@dataclass(frozen=True)
class Coupling:
    """The kind of an aperture's coupled elements.

    Args:
        element: `isotropic`, or a short `dipole` along the aperture's z axis.
        efficiency: The share of an element's resistance that radiates.
        structural: Whether a surface has the scattering −T that matched elements have too.
    """

    element: str
    efficiency: float = 1.0
    structural: bool = True

    def __post_init__(self) -> None:
        check_choice("coupling", self.element, ELEMENTS)
        check_number("efficiency", self.efficiency, 1e-3, 1)
        check_choice("structural", self.structural, (True, False))

    @classmethod
    def of(
        cls, coupling: str | None = None, efficiency: float | None = None, structural: bool | None = None
    ) -> "Coupling | None":
        """Return the coupling that these keys state, or None if they state none."""
        if coupling is not None:
            return cls(coupling, 1.0 if efficiency is None else efficiency, structural is None or structural)
        for name, x, default in (("efficiency", efficiency, 1), ("structural", structural, True)):
            if x not in (None, default):
                raise InputError(f"{name}: has no effect without coupling; set that to isotropic or dipole")
        return None

    def amplitude(self, directions: Float[Tensor, "*S 3"]) -> Float[Tensor, "*S"]:
        """Return an element's amplitude gain along these unit vectors."""
        if self.element == "isotropic":
            return torch.full_like(directions[..., 0], math.sqrt(self.efficiency))
        return (1.5 * self.efficiency * floor(1 - directions[..., 2].square())).sqrt()

    def mutual(
        self, first: Float[Tensor, "*S N 3"], second: Float[Tensor, "... N 3"]
    ) -> Complex[Tensor, "*S N N"]:
        """Return the mutual impedance between element n of `first` and each other element of `second`."""
        count = first.shape[-2]
        others = 1 - torch.eye(count, dtype=first.dtype, device=first.device)
        x, y, z = (first[..., i, None] - second[..., None, :, i] for i in range(3))
        return self._impedance(torch.addcmul(torch.addcmul(z * z, y, y), x, x), z * z, others)

    def _impedance(self, squared: Tensor, height: Tensor, weight: Tensor | float) -> Tensor:
        """Return `weight` times the mutual impedance at these squared distances, and those along z."""
        squared = squared.clamp_min(LEAST_DISTANCE**2 / 4)
        inverse = squared.rsqrt()
        falling = inverse * (self.efficiency / math.tau * weight)
        if self.element == "isotropic":
            size = torch.complex(torch.zeros_like(falling), falling)
        else:
            upright = height / squared
            near = (1.5 / math.tau - (4.5 / math.tau) * upright) * inverse
            size = torch.complex(near, 1.5 - 1.5 * upright - near * inverse / math.tau) * falling
        return size * phasor(-math.tau * squared * inverse)

    def mutual_impedances(self, coordinates: Sequence[Float[Tensor, "#B N"]]) -> Complex[Tensor, "B N N"]:
        """Return Z − I, from the elements' x, y and z. A coordinate that no element changes may have one row.

        Z is symmetric, so each pair is computed once. The `half` entries that follow each diagonal entry in
        memory hold every pair, since a row runs over into the next.
        """
        count = coordinates[0].shape[1]
        half = (count + 1) // 2

        def apart(a: Tensor) -> Float[Tensor, "#B _ half"]:
            differences = (a[:, :, None] - a[:, None]).flatten(1)
            return differences[:, :-1].unflatten(1, (count - 1, count + 1))[..., 1 : half + 1]

        x, y, z = map(apart, coordinates)
        twice = count % 2 * (torch.arange(half, device=x.device) == half - 1)  # those pairs occur twice
        found = self._impedance(z * z + y * y + x * x, z * z, 1 - twice.to(x.dtype) / 2)
        rows = pad(pad(found, (1, count - half)).flatten(1), (0, 1)).unflatten(1, (count, count))
        return rows + rows.mT


def check_distance(name: str, distance: float) -> None:
    """Refuse, or warn of, coupled elements that are this many wavelengths apart."""
    if distance < LEAST_DISTANCE:
        raise InputError(
            f"{name}: lets elements come within {distance:.3g} wavelengths, where the model of coupling"
            f" fails; expected at least {LEAST_DISTANCE}, and better {TRUSTED_DISTANCE}"
        )
    if distance < TRUSTED_DISTANCE * (1 - 1e-6):
        warn(
            f"{name}: lets elements come within {distance:.3g} wavelengths; below {TRUSTED_DISTANCE} the"
            " coupling depends on the elements' size, which the model leaves out"
        )


def warn_of_solved_distance(name: str, positions: Float[Tensor, "B N 3"]) -> None:
    """Warn of coupled elements that a solver has brought too near each other."""
    if (distance := min(torch.pdist(x).min().item() for x in positions)) < TRUSTED_DISTANCE:
        warn(
            f"{name}: the solved design has elements {distance:.3g} wavelengths apart; below"
            f" {TRUSTED_DISTANCE} the model of coupling fails, so keep them apart in the movement's nearest"
        )


@dataclass(frozen=True, eq=False)
class CoupledArray:
    """An aperture's coupled elements at their present positions."""

    coupling: Coupling
    positions: Float[Tensor, "B N 3"]
    frequency: Float[Tensor, "B 1 1"] | float
    fixed: dict[int, Float[Tensor, "1 N"]] = field(default_factory=dict)  # the coordinates that never change

    @cached_property
    def _mutual(self) -> Matrix:
        scale = self.frequency if isinstance(self.frequency, float) else self.frequency[:, 0]
        coordinates = [self.fixed.get(axis, self.positions[..., axis]) for axis in range(3)]
        found = self.coupling.mutual_impedances([scale * x for x in coordinates])
        return found.expand(len(self.positions), -1, -1)

    @cached_property
    def _eye(self) -> Float[Tensor, "N N"]:
        like = self.positions
        return torch.eye(like.shape[1], dtype=like.dtype, device=like.device)

    def matched(self, rows: Rows) -> Rows:
        """Return rows·T."""
        return 2 * _solved(rows, self._mutual + 2 * self._eye)

    def scattered(self, rows: Rows, loads: Tensor, transposed: bool = False) -> Rows:
        """Return rows·Θ, or rows·Θᵀ, for loads Γ that are a diagonal [B, N] or a matrix [B, N, N].

        Loads that are all 0 stand for no surface at all.
        """
        found = self._with_structure(rows, loads, transposed)
        found = found if self.coupling.structural else found + self.matched(rows)
        return found * loads.flatten(1).any(1)[:, None, None]

    def _with_structure(self, rows: Rows, loads: Tensor, transposed: bool = False) -> Rows:
        if loads.ndim == 2:  # then Θ is symmetric
            opened = 1 - loads
            return -2 * _solved(rows, opened[..., None] * self._mutual + 2 * self._eye) * opened[:, None]
        opened = self._eye - (loads.mT if transposed else loads)
        return -2 * _solved(rows, opened @ self._mutual + 2 * self._eye) @ opened

    def currents(self, rows: Rows, loads: Complex[Tensor, "B N"] | None = None) -> Rows:
        """Return the currents that these voltages drive through the loads, or else through matched ones."""
        return self.matched(rows) / 2 if loads is None else self._with_structure(rows, loads) / -2

    def impedances_from(self, moves: Float[Tensor, "B G N 3"]) -> Complex[Tensor, "B G N N"]:
        """Return each element's mutual impedances after a move of its own, while all others stay."""
        scale = self.frequency if isinstance(self.frequency, float) else self.frequency[:, None]
        present = self.positions[:, None]
        return self.coupling.mutual(scale * (present + moves), scale * present)


def _solved(rows: Rows, matrix: Matrix) -> Rows:
    """Return rows·matrix⁻¹."""
    return solve(matrix.mT, rows.mT.expand(len(matrix), -1, -1)).mT
