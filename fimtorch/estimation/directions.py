"""Plane waves as a sounding measures them: at any direction, and on a grid that covers the sphere.

A direction is two angles. The first leans towards the surface's longer side, and the second turns about it.
So a single row of elements, which cannot tell the second, leaves just that one open. As in the paper, a
direction is the opposite of that in which its path leaves.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.estimation.measurement import Measurement
from fimtorch.estimation.probes import Probe
from fimtorch.model.apertures import layout
from fimtorch.model.axes import SPACING
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.record import Record
from fimtorch.model.sounding import Sounding
from fimtorch.model.tensors import abs2, constant, floor, phasor, total

# Radians: the root mean square, over the elements, of the phase between neighbours on the grid. An estimate
# moves its paths off the grid, and a posterior's doubtful ones stay on it.
STEP, FINE_STEP = 0.8, 0.6
SHAPE_SPREAD = 0.6  # of half an element's range: about the standard deviation of a random shape
MOST_DIRECTIONS = 200_000
PARTS_OF_A_CHUNK = 4  # the grid's waves are computed one part at a time, which stays in a CPU's cache
Angles = Float[Tensor, "*S 2"]


@dataclass(frozen=True)
class Aperture:
    """How far the probed elements spread in the sounded shapes, and so which directions they tell apart."""

    depth: float  # half the range of their moves along the normal, in wavelengths
    sides: tuple[float, float]  # the standard deviation of their places along y and z, in radians of phase
    spacing: float  # of their grid, or inf if they leave it along y or z
    two_sided: bool
    step: float = STEP

    @classmethod
    def of(cls, sounding: Sounding, probe: Probe, step: float = STEP) -> Self:
        near = probe.near
        rest = near.rest()
        low = high = torch.zeros_like(rest)
        if near.movement and probe.through_elements and sounding.sounding_d.any():
            low, high = (layout.along(near.movement.axes, x) for x in near.movement.box(rest))
        middle, reach = rest + (low + high) / 2, (high - low) / 2
        spread = math.tau * (middle.var(0, correction=0) + (SHAPE_SPREAD * reach).square().mean(0)).sqrt()
        spacing = math.inf if reach[:, 1:].any() else near.spacing
        sides = spread[1].item(), spread[2].item()
        return cls(reach[:, 0].max().item(), sides, spacing, near.response.two_sided, step)

    @property
    def _is_wide(self) -> bool:
        """Whether y is the longer side. Rounding errors do not decide between equal ones."""
        return self.sides[0] >= self.sides[1] - 1e-9

    def vectors(self, angles: Angles) -> Float[Tensor, "*S D 3"]:
        """Return the unit vector (x, y, z) of each direction, and its derivatives by the angles.

        A third entry of `angles` scales the vector.
        """
        (sin_a, sin_b), (cos_a, cos_b) = angles[..., :2].sin().unbind(-1), angles[..., :2].cos().unbind(-1)
        x = torch.stack([cos_a * cos_b, -sin_a * cos_b, -cos_a * sin_b], -1)
        along = torch.stack([sin_a, cos_a, torch.zeros_like(sin_a)], -1)
        across = torch.stack([cos_a * sin_b, -sin_a * sin_b, cos_a * cos_b], -1)
        found = torch.stack([x, along, across] if self._is_wide else [x, across, along], -1)
        if angles.shape[-1] == 2:
            return found
        return torch.cat([found * angles[..., 2:, None], found[..., :1, :]], -2)

    def on_sphere(self, scaled: Float[Tensor, "*S 3"]) -> Angles:
        """Return the direction whose wave is most like that of a scaled vector.

        Along y and z, components 1 / spacing apart look alike.
        """
        x, y, z = self.vectors(scaled)[..., 0, :].unbind(-1)
        half = max(1, 0.5 / self.spacing)
        vector = torch.stack([x, (y + half) % (2 * half) - half, (z + half) % (2 * half) - half], -1)
        vector = vector if self.spacing <= SPACING else torch.stack([x, y, z], -1)  # the aliases are real too
        cost = self._variances(scaled.dtype, scaled.device) + 1e-3
        low, high = torch.full_like(vector[..., :1], -30), torch.full_like(vector[..., :1], 10)
        for _ in range(40):  # for the logarithm of the Lagrange multiplier's distance from its pole
            middle = (low + high) / 2
            nearest = vector * cost / (cost - cost.min() + middle.exp())
            long = nearest.norm(dim=-1, keepdim=True) > 1
            low, high = torch.where(long, middle, low), torch.where(long, high, middle)
        x, y, z = nearest.unbind(-1)
        along, across = (y, z) if self._is_wide else (z, y)
        return torch.stack([along.atan2(x.hypot(across)), across.atan2(x)], -1)

    def waves(
        self, measured: Measurement, angles: Float[Tensor, "B X 2"], order: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return `Measurement.response` of paths of gain 1 from these directions.

        With `order` 1, each is followed by its derivatives.
        """
        vectors = self.vectors(angles)[..., : None if order else 1, :]
        phase = measured.places.to(angles).flatten(1, 2) @ -vectors.flatten(1, 2).mT
        phase = phase.unflatten(2, vectors.shape[1:3])
        wave = phasor(phase[..., :1])
        if order:
            wave = torch.cat([wave, (1j * wave) * phase[..., 1:]], 3)
        wave = wave.unflatten(1, measured.places.shape[1:3])
        if self.two_sided:
            behind = vectors[:, None, None, :, :1, 0] > 0
            wave = torch.cat([wave * ~behind, wave * behind], 2)
        return measured.response(wave.flatten(3))

    def resolution(self, angles: Angles) -> Float[Tensor, "*S 2"]:
        """Return the variance over the elements of the phase that one radian of each angle brings."""
        return self.vectors(angles)[..., 1:, :].square() @ self._variances(angles.dtype, angles.device)

    def _spreads(self) -> tuple[float, ...]:
        return math.tau * SHAPE_SPREAD * self.depth, *self.sides

    @constant
    def _variances(self, dtype: torch.dtype, device: torch.device) -> Float[Tensor, " 3"]:
        return torch.tensor(self._spreads(), dtype=dtype, device=device).square()

    @functools.lru_cache(4)  # noqa: B019
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rings of directions, and each one's share of the sphere.

        For a flat surface with one side the back looks like the front, so only one of them is covered.
        """
        deep, *sides = self._spreads()
        along = max(sides)
        around = max(deep, min(sides))
        turn = math.tau if deep or self.two_sided else math.pi
        lean = np.linspace(-math.pi / 2, math.pi / 2, 4097)
        way = np.cumsum(np.hypot(along * np.cos(lean), around * np.sin(lean)) + 1e-6) * (math.pi / len(lean))
        marks = np.interp(np.linspace(way[0], way[-1], 2 * math.ceil(way[-1] / self.step) + 1), way, lean)
        rings = marks[1::2]
        areas = np.diff(np.sin(marks[::2])) / 2
        counts = np.ceil(turn * around * np.cos(rings) / self.step + 1e-6).astype(int)
        counts += counts % 2 * self.two_sided  # as many on each side, and none between them
        if counts.sum() > MOST_DIRECTIONS:
            raise InputError(
                f"estimator: the elements resolve {counts.sum():,} directions, and the limit is"
                f" {MOST_DIRECTIONS:,}; take fewer of them, or a smaller d_max or region"
            )
        turns = [((np.arange(n) + 0.25 + i % 2 / 2) / n - 0.5) * turn for i, n in enumerate(counts)]
        return np.stack([rings.repeat(counts), np.concatenate(turns)], 1), (areas / counts).repeat(counts)


@dataclass(frozen=True, eq=False)
class Dictionary(Record):
    """The grid's waves, in single precision."""

    waves: Complex[Tensor, "B SJ G"]
    means: Complex[Tensor, "B G C"]
    scale: Float[Tensor, " B"]  # the gain of their paths, which keeps them in range
    to_unit: Float[Tensor, "B G"]  # the factor that gives a wave the length 1, or 0
    energy: Float[Tensor, "B G"]  # of a path of gain 1
    angles: Float[Tensor, "B G 2"]
    area: Float[Tensor, "B G"]

    @classmethod
    def of(cls, measured: Measurement, aperture: Aperture) -> Self:
        angles, area = (torch.from_numpy(x).to(measured.unit)[None] for x in aperture.grid())
        size = floor(abs2(measured.rows).sum((1, 2, 3)))
        scaled = replace(measured, rows=measured.rows * size.rsqrt()[:, None, None, None])
        drops, shapes, rows, _ = measured.rows.shape
        points = area.shape[1]
        waves, means = (
            size.new_empty(drops, n, points, dtype=torch.complex64)
            for n in (shapes * rows, measured.mean.shape[3])
        )
        energy = waves.real.new_empty(drops, points)
        at_once = drops_within_memory(PARTS_OF_A_CHUNK * shapes * measured.rows.shape[3], size.device)
        for some, part in itertools.product(
            _slices(drops, max(1, at_once // points)), _slices(points, at_once)
        ):
            wave, mean = (x.mT for x in aperture.waves(scaled[some], angles[:, part].float()))
            waves[some, :, part], means[some, :, part] = wave, mean
            energy[some, part] = total(torch.view_as_real(wave).square_().sum(1), 2)
        to_unit = torch.where(energy > 1e-8, energy, math.inf).rsqrt()
        grid = (x.expand(len(size), *x.shape[1:]) for x in (angles, area))
        return cls(waves, means.mT, size.rsqrt(), to_unit, energy * size[:, None], *grid)

    @property
    def typical(self) -> Float[Tensor, "B 1"]:
        """The mean of `energy` over the sphere."""
        return floor((self.energy * self.area).sum(1, keepdim=True))

    def correlate(self, data: Complex[Tensor, "B U R SJ"]) -> Complex[Tensor, "B U R G"]:
        """Correlate the data with each wave of the grid, scaled to length 1."""
        products = data.flatten(1, 2).conj().to(self.waves) @ self.waves
        return (products.conj() * self.to_unit[:, None]).unflatten(1, data.shape[1:3])

    def strongest(
        self, data: Complex[Tensor, "few U R SJ"], drops: Int[Tensor, " few"]
    ) -> tuple[Float[Tensor, "few U"], Int[Tensor, "few U"]]:
        """Return the most energy that one wave explains of the data of `drops`, and that wave's index."""
        padded = data.new_zeros(len(self.scale), *data.shape[1:]).index_copy_(0, drops, data)
        products = (padded.flatten(1, 2).conj().to(self.waves) @ self.waves)[drops]
        energy = total(abs2(products).unflatten(1, data.shape[1:3]), 2) * self.to_unit[drops, None].square()
        most, wave = energy.max(2)
        return most.double(), wave

    def mix(self, amplitudes: Complex[Tensor, "B U R G"]) -> Complex[Tensor, "B U R SJ"]:
        """Return the sum of the waves, scaled to length 1, with these amplitudes."""
        return ((amplitudes.flatten(1, 2) * self.to_unit[:, None]) @ self.waves.mT).unflatten(
            1, amplitudes.shape[1:3]
        )


def _slices(length: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, length, size)]
