"""The pilot measurements of a scene."""

from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.axes import require
from fimtorch.model.channel import Channel
from fimtorch.model.physics.coupling import CoupledArray
from fimtorch.model.routes.link import ENDS, SIDES, Link
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.sounding import Ends, Sounding
from fimtorch.model.tensors import inverse

ALLOWED_WITHIN = 1e-2  # of a setting that the hardware can take


class SceneSounding(Sounding):
    """Noisy measurements of a scene. They keep its apertures, and the links that reach its surface.

    Of the other links they hold only that they exist, whether as paths or as a matrix, and a matrix's side.
    """

    scene_layout: Layout
    unknown: dict[Ends, bool]  # whether each of those other links is a sum of paths
    takes_every_scheme = True

    def __init__(self, truth: SceneChannel, **measured: Tensor) -> None:
        reaches_surface = {ends: truth.layout.apertures[ends[1]].kind == "surface" for ends in truth.ends}
        unknown = {ends: "gain" in parts for ends, parts in truth.ends.items() if not reaches_surface[ends]}
        known = {
            "__".join((*ends, part)): x
            for ends, link in truth.stated_links.items()
            for part, x in link.items()
            if reaches_surface[ends] or part in SIDES
        }
        known |= {name: truth.arrays()[name] for name in truth.physics_arrays}
        Channel.__init__(self, scene_layout=truth.layout, unknown=unknown, **known, **measured)

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        arrays["direct"] = arrays["sounded"].mean(1)
        return dict(settings["scene_layout"].sizes)

    def _check_settings(self) -> None:
        theta, d = self.sounding_theta.flatten(0, 1), self.sounding_d.flatten(0, 1)
        nearest = self.layout.nearest_setting(theta)
        allowed = (theta == 0) | ((theta - nearest).abs() <= ALLOWED_WITHIN * nearest.abs().clamp_min(1))
        expected = "a setting that the surface can take, as Scene.pack gives it"
        require("sounding_theta", self.sounding_theta, allowed.view_as(self.sounding_theta), expected)
        low, high = self.layout.box(d.dtype, d.device)
        inside = (self.sounding_d - self.sounding_d.clamp(low, high)).abs() <= ALLOWED_WITHIN
        require("sounding_d", self.sounding_d, inside, "moves in wavelengths, within each element's bounds")

    @property
    def layout(self) -> Layout:
        return self.scene_layout

    @property
    def incoming(self) -> dict[Ends, Link]:
        links: dict[Ends, dict[str, Tensor]] = {}
        for name, x in self.arrays().items():
            if len(words := name.split("__")) == 3 and (words[0], words[1]) not in self.unknown:
                links.setdefault((words[0], words[1]), {})[words[2]] = x
        return dict(links)

    def completed(self, copies: int = 1, **users_side: Tensor) -> SceneChannel:
        """Build a scene's channel from the known arrays and these, which have their names in a scene file.

        The given arrays may hold several `copies` of each drop in a row.
        """
        known = {name: x.repeat_interleave(copies, 0) for name, x in self.known.items()}
        return SceneChannel(scene_layout=self.layout, **known, **users_side)

    @property
    def known(self) -> dict[str, Tensor]:
        return {name: x for name, x in self.arrays().items() if "__" in name or name == "frequency"}

    def without_paths(self) -> SceneChannel:
        """Return the channel whose direct links are the slots' mean, and whose surface reaches no user."""
        layout = self.layout
        links = {}
        for source, sink in self.unknown:
            name = f"{source}__{sink}"
            if source in layout.antennas:
                mean = self.direct[:, 0, 0, layout.receivers[sink], layout.antennas[source]]
                links[f"{name}__matrix"] = self.direct_link(source, sink, mean)
            elif self.unknown[source, sink]:
                none = self.direct.new_zeros(len(self.direct), 1)
                links[f"{name}__gain"] = none
                links |= {f"{name}__{end}": none.real[..., None].expand(-1, -1, 3) for end in ENDS}
            else:
                shape = (layout.apertures[x].elements for x in (sink, source))
                links[f"{name}__matrix"] = self.direct.new_zeros(len(self.direct), *shape)
        return self.completed(1, **links)

    def at_elements(self, rigid: Aperture, rows: Complex[Tensor, "BS J N"]) -> Complex[Tensor, "BS J N"]:
        """Undo the coupling of a station or a user, from what was measured at its ports.

        The rows may hold several copies of each drop in a row.
        """
        if not rigid.coupling:
            return rows
        drops = len(self.direct)
        eye = torch.eye(rigid.elements, dtype=rows.dtype, device=rows.device).expand(drops, -1, -1)
        array = CoupledArray(rigid.coupling, rigid.rest(rows).expand(drops, -1, -1), self.band_frequency)
        return (rows.reshape(drops, -1, rigid.elements) @ inverse(array.matched(eye))).view(rows.shape)

    def direct_link(self, source: str, sink: str, measured: Complex[Tensor, "BS R M"]) -> Tensor:
        """Return the matrix of a link between a station and a user, from the channel between their ports."""
        station, user = (self.layout.apertures[name] for name in (source, sink))
        return self.at_elements(user, self.at_elements(station, measured).mT).mT

    def require_cells(self, refusal: str) -> None:
        SceneChannel.require_cells(self, refusal)  # type: ignore[arg-type]

    @property
    def has_surface(self) -> bool:
        return bool(self.layout.surfaces)

    @property
    def can_morph(self) -> bool:
        return bool(self.layout.movers)

    @property
    def is_path_sum(self) -> bool:
        return False

    @property
    def outline(self) -> dict[str, object]:
        return self.without_paths().outline

    def extra_repr(self) -> str:
        return f"B={self.sizes['B']}, T={self.sizes['T']}, {', '.join(self.layout.apertures)}"
