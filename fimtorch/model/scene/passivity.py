"""Warnings of passive parts that give out more power than they take in.

A part's gain is its largest squared singular value: the power out over the power in, for the best signal.
A link at a station or a user may be in any units, since its power or noise can make up for them. Between
two surfaces nothing can, so there a gain above 1 is power out of nothing.
"""

from collections.abc import Iterable, Iterator

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import warn
from fimtorch.model import draws
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.routes.link import PATHS, factors, parts_of_link, sides, steering_entries
from fimtorch.model.routes.sweeps import Routes, full_matrix
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.tensors import abs2

Ends = tuple[str, str]

PASSIVE = 1.001  # the most gain that rounding errors explain
LARGEST_EXACT = 512  # rows; beyond them, Lanczos's method finds the largest singular value alone
ENTRIES_AT_ONCE = 2**22


def between_surfaces(channel: SceneChannel) -> list[Ends]:
    surfaces = channel.layout.in_theta
    return [ends for ends in channel.ends if all(name in surfaces for name in ends)]


def warn_of_link_gains(channel: SceneChannel, links: Iterable[Ends]) -> None:
    """Warn of each of these links that amplifies in some drop, with the elements at rest."""
    for ends in links:
        _warn_of_link(ends, _link_gain(channel, ends), "")


def warn_of_response_gains(
    channel: SceneChannel, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"], when: str
) -> None:
    """Warn of each response of a user's own that amplifies without a budget. Ours never do."""
    for x in channel.order:
        is_built_in = type(x.response).__module__.startswith("fimtorch.")
        if (
            not (is_built_in or x.response.amplifies)
            and (gain := _response_gain(channel, x, theta, d)) > PASSIVE
        ):
            warn(
                f"aperture {x.name}: response: {x.response.name} has a power gain of up to {_shown(gain)}"
                f" {when}, where a passive surface has at most 1; the rates include that power"
            )


def warn_of_solved_gains(
    channel: SceneChannel, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"]
) -> None:
    """Warn of the gains that a solver has found, which the start did not show."""
    when = "at the solved design"
    moving = channel.layout.in_d
    warn_of_response_gains(channel, theta, d, when)
    for ends in between_surfaces(channel):
        moves = "matrix" not in channel.ends[ends] and not moving.keys().isdisjoint(ends)
        if moves and _link_gain(channel, ends) <= PASSIVE:
            _warn_of_link(ends, _link_gain(channel, ends, d), f" {when}")


def _warn_of_link(ends: Ends, gain: float, when: str) -> None:
    if gain > PASSIVE:
        warn(
            f"link {ends[0]} to {ends[1]}: has a power gain of up to {_shown(gain)}{when}, where a passive"
            " link has at most 1; the rates include that power"
        )


def _shown(gain: float) -> str:
    return f"{gain:.4g}" if gain < 1e3 else f"{gain:,.0f}"


def _pieces(drops: int, entries: int) -> Iterator[slice]:
    step = max(1, ENTRIES_AT_ONCE // entries)
    return (slice(first, first + step) for first in range(0, drops, step))


def _gain(matrices: Complex[Tensor, "... rows columns"]) -> float:
    """The largest gain of the finite matrices, or 0 if their Frobenius norms show that none amplifies."""
    power = abs2(matrices).sum((-2, -1))
    x = matrices[(power > PASSIVE) & power.isfinite()].to("cpu", torch.complex128)
    x = x if x.shape[1] <= x.shape[2] else x.mT
    if x.shape[1] <= LARGEST_EXACT:
        return torch.linalg.eigvalsh(x @ x.mH).max().item() if len(x) else 0.0
    from scipy.sparse.linalg import svds  # importing it takes time

    start = draws.complex_normal(draws.drop_keys(1, 0), "gain", x.shape[1])[0].numpy()
    return max((svds(a, 1, tol=0.01, v0=start)[1].item() ** 2 for a in x.numpy(force=True)), default=0.0)


@torch.no_grad()
def _link_gain(channel: SceneChannel, ends: Ends, d: Float[Tensor, "B D"] | None = None) -> float:
    """Return the link's largest power gain in any drop. It is exact if it exceeds 1."""
    layout = channel.layout
    link = channel.scene_links[ends]
    source, sink = (layout.apertures[name] for name in ends)
    pieces = _pieces(channel.sizes["B"], steering_entries(link, source.elements, sink.elements))
    if (matrix := link.get("matrix")) is not None:
        if matrix.equal(matrix[:1].expand_as(matrix)):
            return _gain(matrix[:1])
        return max(_gain(matrix[drops]) for drops in pieces)
    is_plane = link.keys() == set(PATHS) and not (source.coupling or sink.coupling)
    if is_plane and link["gain"].abs().sum(1).max().item() ** 2 * source.elements * sink.elements <= PASSIVE:
        return 0.0

    def gain(drops: slice) -> float:
        frequency = channel.band_frequency
        frequency = frequency[drops] if isinstance(frequency, Tensor) else frequency
        first, second = (
            None if d is None else layout.offsets(x, d[drops].to(channel.direct.real)) for x in (source, sink)
        )
        parts = parts_of_link({key: x[drops] for key, x in link.items()})
        found = (factors(source, sink, part, frequency, (first, second)) for part in parts)
        out_of, into = (torch.cat(x, 2) for x in zip(*found, strict=True))
        return _gain(torch.linalg.qr(into, "r").R @ torch.linalg.qr(out_of, "r").R.mT)

    return max(map(gain, pieces))


@torch.no_grad()
def _response_gain(
    channel: SceneChannel, surface: Aperture, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"]
) -> float:
    """Return the surface's largest power gain in any drop, from its lit sides to all. Exact above 1."""
    layout = channel.layout
    inward = (link for (_, sink), link in channel.scene_links.items() if sink == surface.name)
    lit = {
        side for link in inward for part in parts_of_link(link) for side in sides(surface, part, "arrival")
    } or {False}
    leaving = (False, True) if surface.response.two_sided else (False,)

    def gain(drops: slice) -> float:
        routes = Routes(layout, tuple(channel.order), (), d[drops])
        parts = [[routes.matrix(surface, theta[drops], side, x) for x in lit] for side in leaving]
        if len({x.shape for row in parts for x in row}) > 1:
            parts = [[full_matrix(x, surface.elements) for x in row] for row in parts]
        blocks = [[x[..., None, None] if x.ndim == 2 else x for x in row] for row in parts]
        return _gain(torch.cat([torch.cat(row, -1) for row in blocks], -2))

    return max(map(gain, _pieces(len(theta), surface.elements**2)))
