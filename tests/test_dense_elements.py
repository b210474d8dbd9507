"""Below half a wavelength, an element's gain follows its area, or a warning gives the excess."""

import math

import pytest
import torch

import fimtorch
from fimtorch import Geometric, InputWarning, Scenario, Transmit
from fimtorch.scenarios.rays import Rays

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")


@pytest.mark.parametrize(("ny", "spacing"), [(3, 0.5), (5, 0.36), (16, 0.125)])
def test_a_surface_passes_what_a_mirror_of_its_area_does(ny, spacing):
    far = {"stations": [[30, 0, 2]], "surface": [0, 0, 2], "user_centres": [[30, 0, 2]], "user_radius": 0}
    clear = {"rician_db": math.inf, "blockage": [0, 0, 1], "in_exponent": 2, "out_exponent": 2}
    problem = Geometric(**far, **clear, users=1, antennas=1, ny=ny, nz=2, spacing=spacing).draw(1)
    area = 2 * ny * (spacing * 0.299792458 / 3.5) ** 2
    assert problem.channel(torch.ones(1, 2 * ny)).abs().item() == pytest.approx(area / (4 * math.pi * 30**2))


def traced(spacing, element_pattern):
    ahead = torch.tensor([[[[[1.0, 0, 0]]]]], dtype=torch.float64)[None]
    site = fimtorch.Site(
        ny=2,
        nz=1,
        antennas=None,
        power_dbm=0,
        noise_dbm=0,
        facing_azimuth_deg=0,
        spacing=spacing,
        element_pattern=element_pattern,
    )
    return site.transmit_problem(Rays(ahead[..., 0] + 0j, ahead, -ahead))


@pytest.mark.parametrize(
    "make", [lambda **x: Scenario(**x).draw(2), lambda **x: Transmit(**x).draw(2), traced]
)
def test_every_source_scales_cosine_elements_and_warns_of_isotropic_ones(make):
    dense, usual, wide = (make(spacing=x, element_pattern="cosine").channel for x in (0.2, 0.5, 0.8))
    for name in (f"{side}_gain" for side in dense.sides):
        torch.testing.assert_close(getattr(dense, name), 0.4 * getattr(usual, name))
        torch.testing.assert_close(getattr(wide, name), getattr(usual, name))
    with pytest.warns(InputWarning, match=r"4 times, or 6\.0 dB"):
        make(spacing=0.25, element_pattern=None)


def test_a_pattern_of_ones_own_stays_as_stated_and_its_excess_is_named():
    class Fitted(Geometric):
        def element_amplitude(self, cosine):
            return super().element_amplitude(cosine) / 2

    own, built_in = (kind(spacing=0.25).draw(2).channel.in_gain for kind in (Fitted, Geometric))
    torch.testing.assert_close(own, built_in)
    with pytest.warns(InputWarning, match=r"element_amplitude: .* 4 times .* 6\.0 dB"):
        Fitted(spacing=0.125).draw(2)
