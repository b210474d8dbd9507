"""The link between two apertures, as a product of one factor for each of its ends."""

from collections.abc import Mapping

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.capacity import check_memory
from fimtorch.model.physics.spherical import diffraction, line_of_sight
from fimtorch.model.steering import steering

# A link has a `matrix`, with any `SIDES`. Or it has `PATHS` with any `RANGES`; one of `PAIRWISE`, which
# joins each pair of elements, with its `POSE`; or both of these.
Link = Mapping[str, Tensor]
Frequency = Float[Tensor, "B 1 1"] | float  # over the carrier's
Moves = Float[Tensor, "B ... N 3"] | None  # of an aperture's elements, from its grid

ENDS = ("departure", "arrival")
PATHS = ("gain", *ENDS)
RANGES = ("departure_range", "arrival_range")
SIDES = ("departure_side", "arrival_side")  # of a matrix at a two-sided surface, per drop
PAIRWISE = ("sight", "diffraction")
POSE = ("offset", "rotation")  # the sink's centre and axes, in the source's frame and from its centre


def parts_of_link(link: Link) -> list[Link]:
    """Split a link that has both paths and a part that joins each pair of elements."""
    pairwise = {name: x for name, x in link.items() if name in (*PAIRWISE, *POSE)}
    others = {name: x for name, x in link.items() if name not in pairwise}
    return [part for part in (others, pairwise) if part]


def directions_at(link: Link, end: str) -> Float[Tensor, "B P 3"] | None:
    """Return the directions in which a link leaves one of its `ENDS`, or None for a matrix."""
    if "offset" not in link:
        return link.get(end)
    way = torch.nn.functional.normalize(link["offset"], dim=1)[:, None]
    return way if end == "departure" else -way @ link["rotation"].mT


def sides(aperture: Aperture, link: Link, end: str) -> dict[bool, Bool[Tensor, "B 1 P"] | None]:
    """Return a mask of the link's paths on each side of the aperture that has any; None for all paths.

    The key is True for the back.
    """
    if not aperture.response.two_sided:
        return {False: None}
    if (ways := directions_at(link, end)) is not None:
        behind = ways[:, None, :, 0] < 0
    elif f"{end}_side" in link:
        behind = link[f"{end}_side"][:, None, None] < 0
    else:
        return {False: None}
    if not behind.any():
        return {False: None}
    return {True: None} if behind.all() else {False: ~behind, True: behind}


def responses(
    aperture: Aperture, link: Link, end: str, frequency: Frequency, moves: Moves = None
) -> Complex[Tensor, "B ... N P"]:
    """Return each element's share of each path at one of a link's `ENDS`. The gains are at the arrival."""

    def spread(x: Tensor) -> Tensor:
        return x if moves is None or moves.ndim == 3 else x[:, None]

    ways = spread(link[end])
    ranges = spread(link[f"{end}_range"]) if f"{end}_range" in link else None
    frequency = spread(frequency) if isinstance(frequency, Tensor) else frequency
    waves = steering(ways, aperture.grid, frequency, ranges, moves).mT
    waves = waves * aperture.coupling.amplitude(ways)[..., None, :] if aperture.coupling else waves
    return waves * spread(link["gain"])[..., None, :] if end == "arrival" else waves


def pairwise_matrix(
    source: Aperture,
    sink: Aperture,
    link: Link,
    frequency: Frequency,
    moves: tuple[Moves, Moves] = (None, None),
) -> Complex[Tensor, "B ... sink source"]:
    """Return the matrix of a link that joins each pair of elements. One end may have a grid of moves."""
    offset = link["offset"]

    def about_centre(aperture: Aperture, own: Moves) -> Float[Tensor, "B G N 3"]:
        rest = aperture.rest(offset)
        centred = (rest - rest[-1] / 2)[None, None]
        return centred if own is None else centred + (own if own.ndim == 4 else own[:, None])

    first, second = map(about_centre, (source, sink), moves)
    beyond = (second @ link["rotation"][:, None])[..., None, :] - first[:, :, None]
    centres = offset[:, None, None, None]
    frequency = frequency[:, None] if isinstance(frequency, Tensor) else frequency
    if "diffraction" in link:
        waves = diffraction(centres + beyond, source.spacing, frequency)
        matrix = link["diffraction"].view(-1, 1, 1, 1) * waves
    else:
        gain = link["sight"][:, None]
        for aperture, end in zip((source, sink), ENDS, strict=True):
            if aperture.coupling and (way := directions_at(link, end)) is not None:
                gain = gain * aperture.coupling.amplitude(way)
        matrix = gain.view(-1, 1, 1, 1) * line_of_sight(centres, beyond, frequency)
    return matrix if any(x is not None and x.ndim == 4 for x in moves) else matrix[:, 0]


def factors(
    source: Aperture,
    sink: Aperture,
    link: Link,
    frequency: Frequency = 1.0,
    moves: tuple[Moves, Moves] = (None, None),
) -> tuple[Complex[Tensor, "B source P"], Complex[Tensor, "B sink P"]]:
    """Return (out_of, into), such that one of `parts_of_link` has the matrix into·out_ofᵀ."""
    if "gain" in link:
        return (
            responses(source, link, "departure", frequency, moves[0]),
            responses(sink, link, "arrival", frequency, moves[1]),
        )
    matrix = link["matrix"] if "matrix" in link else pairwise_matrix(source, sink, link, frequency, moves)
    eye = torch.eye(min(matrix.shape[1:]), dtype=matrix.dtype, device=matrix.device).expand(
        len(matrix), -1, -1
    )
    return (eye, matrix) if source.elements <= sink.elements else (matrix.mT, eye)


def wavenumbers(link: Link, end: str, frequency: Frequency, paths: int) -> Float[Tensor, "B 3 P"]:
    """Return the radians per wavelength by which a move at one end turns each column of `factors`.

    That is exact for plane waves, and holds at an aperture's centre for spherical ones.
    """
    if (ways := directions_at(link, end)) is None:
        return link["matrix"].real.new_zeros(len(link["matrix"]), 3, paths)
    return (torch.pi * 2 * frequency * ways.mT).expand(-1, -1, paths)


def is_curved_at(link: Link, end: str) -> bool:
    """Return whether `wavenumbers` miss some of what a move at this end does."""
    return f"{end}_range" in link or "offset" in link


def steering_entries(link: Link, sending: int, taking: int) -> int:
    """Estimate the numbers that a link takes per drop, once steered between ends of so many elements."""
    if "matrix" in link:
        return min(link["matrix"].shape[1:]) * max(sending, taking)
    paths = link["gain"].shape[1] if "gain" in link else 0
    return paths * (sending + taking) + 4 * sending * taking * ("offset" in link)


def check_steering(links: Mapping[tuple[str, str], Link], widths: Mapping[str, int]) -> None:
    """Refuse links that do not fit in memory, once alone and once joined, at these widths of their ends."""
    entries = {ends: steering_entries(link, *(widths[x] for x in ends)) for ends, link in links.items()}
    source, sink = max(entries, key=entries.__getitem__)
    if (like := next(iter(links[source, sink].values()))).is_cpu:
        check_memory(
            f"link {source} to {sink}: with the other links, {len(like):,} drops of it",
            2 * len(like) * sum(entries.values()),
            "take fewer elements or paths, or fewer drops at once",
        )
