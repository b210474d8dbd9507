"""A scene's links in the terms of the model of errors, and the way back.

A direct link between rigid apertures is estimated as a matrix, as the paper's is. Any other link has gains,
and a pair of angles at each end that reflects or moves. Diffraction between layers is built, and so is known.
"""

from collections.abc import Iterator, Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.routes.link import ENDS, Frequency, Link, directions_at, factors, parts_of_link
from fimtorch.model.steering import angles_of, direction, frame
from fimtorch.model.uncertain import Uncertain

ANGLES = ("azimuth", "elevation")


def is_rigid_and_direct(source: Aperture, sink: Aperture) -> bool:
    return not any(x.kind == "surface" or x.movement for x in (source, sink))


def uncertain_parts(
    source: Aperture, sink: Aperture, link: Link, frequency: Frequency
) -> Iterator[tuple[str, Uncertain]]:
    """Yield what an estimate may get wrong in a link, by name. A line of `sight` counts as its first path."""
    if "matrix" in link:
        is_direct = (source.kind, sink.kind) == ("station", "user")
        yield "matrix", Uncertain("direct" if is_direct else "gain", link["matrix"])
    elif is_rigid_and_direct(source, sink):
        pairs = (factors(source, sink, part, frequency) for part in parts_of_link(link))
        yield "matrix", Uncertain("direct", torch.stack([b @ a.mT for a, b in pairs]).sum(0))
    elif parts := [x for x in reversed(parts_of_link(link)) if "diffraction" not in x]:
        gains = torch.cat([x["gain"] if "gain" in x else x["sight"][:, None] for x in parts], 1)
        yield "gains", Uncertain("gain", gains)
        for aperture, end in zip((source, sink), ENDS, strict=True):
            if aperture.kind == "surface" or aperture.movement:
                ways = torch.cat([directions_at(x, end) for x in parts], 1)  # type: ignore[misc]
                for name, x in zip(ANGLES, angles_of(ways), strict=True):
                    yield f"{end}_{name}", Uncertain("angle", x, gains != 0, f"{aperture.name} {end} {name}")


def with_parts(link: Link, changes: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a link with other values for its arrays, or for those that `uncertain_parts` names."""
    if "matrix" in changes and "matrix" not in link:
        return dict(changes)
    new = dict(link) | {name: x for name, x in changes.items() if name in link}
    first = int("sight" in link)
    if "gains" in changes:
        both = {"sight": changes["gains"][:, 0], "gain": changes["gains"][:, first:]}
        new |= {name: x for name, x in both.items() if name in link}
    for end in (end for end in ENDS if f"{end}_azimuth" in changes):
        angles = [changes[f"{end}_{name}"] for name in ANGLES]
        if end in link:
            new[end] = direction(*angles)[:, first:]
        if first:
            new |= _aimed(new, end, *(x[:, 0] for x in angles))
    return new


def _aimed(
    link: Link, end: str, azimuth: Float[Tensor, " B"], elevation: Float[Tensor, " B"]
) -> dict[str, Tensor]:
    """Return the pose in which a line of sight has these angles at one end, and its old ones at the other."""
    pose = {name: link[name] for name in ("offset", "rotation")}
    way = directions_at(pose, end)
    assert way is not None
    no_roll = azimuth.new_zeros(())
    turn = frame(*angles_of(way[:, 0]), no_roll).mT @ frame(azimuth, elevation, no_roll)
    if end == "arrival":
        return {"rotation": turn.mT @ pose["rotation"]}
    return {"offset": (pose["offset"][:, None] @ turn)[:, 0], "rotation": pose["rotation"] @ turn}
