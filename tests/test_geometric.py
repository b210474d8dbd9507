import math

import pytest
import torch

from fimtorch import Geometric, InputError, Joint, Scenario, SceneScenario, run_study
from fimtorch.studies.config.composition import compose, with_changes
from fimtorch.studies.config.settings import make_source
from fimtorch.studies.report.table import read_table

pytestmark = pytest.mark.shapes

CLEAR = {"blockage": 0, "element_pattern": "isotropic"}
ALONE = {"stations": [[60, -40, 20]], "user_centres": [[14, 5, 1.5]], "users": 1}


def test_the_class_the_name_and_the_command_give_the_same_drops():
    source = make_source(compose("solve", ["scenario=geometric", "scenario.rician_db=inf"]))
    expected = Geometric(rician_db=math.inf).draw(3).digest()
    assert source.take(0, 3).digest() == expected
    assert Scenario.named("geometric", rician_db=math.inf).draw(3).digest() == expected
    later, alone = Geometric().draw(5)[3:], Geometric().draw(2, first=3)
    torch.testing.assert_close(later.arrays(), alone.arrays(), rtol=1e-12, atol=0)


def test_a_study_can_go_back_to_the_papers_scenario():
    settings = with_changes(compose("solve", ["scenario=geometric"]), {"scenario": "paper"})
    assert make_source(settings).take(0, 2).digest() == Scenario().draw(2).digest()


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_pure_line_of_sight_can_be_swept_resumed_and_redrawn(tmp_path):
    study = {"sweep": {"key": "scenario.rician_db", "values": [0, math.inf]}, "curves": ["ris"]}
    settings = ("scenario=geometric", "solver=joint", "drops=2", "scenario.ny=2")
    for _ in range(2):
        rows = run_study(study, *settings, "scenario.rician_db=-inf", out=tmp_path / "out")
    assert {row["value"] for row in rows} == {0, "inf"}
    assert {row.value for row in read_table(tmp_path / "out" / "study.csv")} == {0, "inf"}


@pytest.mark.parametrize("paths", [1, 3, 12])
def test_rician_factor_and_link_power_are_those_asked_for(paths):
    counts = {"in_paths": paths, "out_paths": paths, "direct_paths": paths}
    scenario = Geometric(**CLEAR, **counts, ny=2, nz=1, rician_db=[7, -3, 2], user_radius=0)
    problem = scenario.draw(6000, seed=paths)
    G, hr = problem.channel.matrices()
    losses = scenario.mean_gains(problem.keys)
    links = {"in_gain": (G[..., 0], 7), "out_gain": (hr, -3), "direct": (problem.channel.direct, 2)}
    for name, (entries, rician_db) in links.items():
        x = entries / losses[name].sqrt()
        assert x.abs().square().mean() == pytest.approx(1, abs=0.02)
        factor = x.mean(0).abs().square().mean() / x.var(0).mean()
        assert 10 * factor.log10() == pytest.approx(rician_db, abs=0.2)


def test_line_of_sight_is_the_spherical_wave_far_from_the_arrays():
    station, user = torch.tensor([[9e4, -4e4, 2e4], [3e4, 5e4, -1e4]], dtype=torch.float64)
    layout = ALONE | {"stations": station[None], "user_centres": user[None], "surface": [0, 0, 0]}
    exponents = {f"{link}_exponent": 2 for link in ("in", "out", "direct")}
    scenario = Geometric(
        **CLEAR, **layout, **exponents, user_radius=0, rician_db=math.inf, ny=3, nz=2, facing_azimuth_deg=90
    )
    wavelength, d = 0.299792458 / 3.5, torch.rand(1, 6, dtype=torch.float64) - 0.5
    n = torch.arange(6)  # facing +y, the surface's own y axis is −x
    elements = wavelength * torch.stack([-(n % 3 - 1) / 2, d[0], (n // 3 - 0.5) / 2], 1)
    antennas = station + wavelength * torch.outer(torch.arange(4) - 1.5, torch.tensor([0, 0.5, 0])).double()

    def wave(offset):
        r = offset.norm(dim=-1) / wavelength
        return torch.polar(1 / (4 * math.pi * r), -math.tau * r)

    channel = scenario.draw(1).channel
    G, hr = channel.matrices(d)
    pairs = (G, elements[:, None] - antennas), (hr, elements - user), (channel.direct, antennas - user)
    for ours, offset in pairs:
        torch.testing.assert_close(ours.squeeze(), wave(offset), rtol=1e-4, atol=0)


def test_the_pattern_follows_the_cosine_and_is_blind_behind():
    def ratio(azimuth):
        place = {"stations": [[50, 0, 6]], "facing_azimuth_deg": azimuth, "rician_db": math.inf}
        seen, plain = (
            Geometric(**ALONE | place, element_pattern=x).draw(1).channel.in_gain[0, 0, 0].abs() ** 2
            for x in ("cosine", "isotropic")
        )
        return (seen / plain).item()

    assert [ratio(x) for x in (0, 60, 100, 180)] == pytest.approx([math.pi, math.pi * 0.5**0.57, 0, 0])


def test_scattered_paths_have_the_spread_and_links_the_blockage():
    place = {"stations": [[50, 0, 6]], "spread_deg": [8, 0, 0], "blockage": [0.1, 0.4, 0.7]}
    scenario = Geometric(**ALONE | place)
    problem = scenario.draw(5000)
    channel = problem.channel
    for angle in (channel.in_azimuth, channel.in_elevation):
        assert angle[..., 1:].square().mean().sqrt().rad2deg() == pytest.approx(8, rel=0.02)
    blocked = [(x == 0).all(-1).double().mean() for x in (channel.in_gain, channel.out_gain, channel.direct)]
    assert blocked == pytest.approx([0.1, 0.4, 0.7], abs=0.02)
    assert torch.equal(scenario.estimate(problem, 0.1).channel.direct == 0, channel.direct == 0)


def test_fading_blocks_keep_the_line_of_sight_and_the_blockage():
    scenario = Geometric(**ALONE, ny=1, nz=1, blockage=[0, 0, 0.5], element_pattern="isotropic")
    channel = scenario.fading_blocks(scenario.draw(3000), 2, 0.6, "test").channel
    first, second = channel.in_gain[::2], channel.in_gain[1::2]
    assert torch.equal(first[..., 0], second[..., 0])
    assert torch.equal(channel.direct[::2] == 0, channel.direct[1::2] == 0)
    correlation = (first * second.conj())[..., 1:].mean().real / first[..., 1:].abs().square().mean()
    assert correlation == pytest.approx(0.6, abs=0.03)


def test_one_user_in_pure_line_of_sight_gains_nothing_from_the_shape():
    problem = Geometric(**ALONE, rician_db=math.inf, blockage=[0, 0, 0.5]).draw(16)
    fim, ris = (Joint(tolerance=1e-5)(problem, scheme).wsr for scheme in ("fim", "ris"))
    torch.testing.assert_close(fim, ris, rtol=1e-3, atol=0)
    scattered = Geometric(**ALONE, rician_db=-10, blockage=[0, 0, 1]).draw(16)
    assert Joint()(scattered, "fim").wsr.mean() > 1.03 * Joint()(scattered, "ris").wsr.mean()


def test_the_default_surface_matters():
    problem = Geometric().draw(64)
    assert Joint()(problem, "ris").wsr.mean() > 1.3 * Joint()(problem, "none").wsr.mean()


def test_drops_are_differentiable_in_position_and_orientation():
    def channel(surface, azimuth, elevation, roll):
        turned = {"facing_azimuth_deg": azimuth, "facing_elevation_deg": elevation, "roll_deg": roll}
        fields = {"surface": surface, "ny": 2, "nz": 2, "spread_deg": 60, "rician_db": -math.inf}
        scattered = Geometric(**ALONE, **turned, **fields).draw(2)  # which has no carrier's phase
        in_sight = Geometric(**ALONE, **turned, surface=surface).draw(2).channel.out_gain[..., 0]
        return 1e6 * scattered.channel(scattered.theta0, scattered.theta0.real), 1e3 * in_sight.abs()

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([0, 1, 6], 20, -5, 10)]
    assert torch.autograd.gradcheck(channel, inputs)


@pytest.mark.parametrize(
    "bad",
    [
        {"rician_db": [1, 2]},
        {"rician_db": math.nan},
        {"blockage": 20},
        {"spread_deg": -1},
        {"array_axis": [0, 0, 0]},
        {"element_pattern": "dipole"},
        {"direct_paths": 0},
        {"rican_db": 3},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=f"scenario.{next(iter(bad))}"):
        Geometric(**bad)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Geometric, SceneScenario])
def test_the_gradient_by_a_position_follows_the_trend(kind):
    def wsr(surface):
        scenario = kind(ny=4, nz=3, surface=surface, facing_elevation_deg=-60)
        return Joint()(scenario.draw(64, seed=7), "ris").wsr.mean()

    position = torch.tensor([0.0, 0, 30], requires_grad=True)
    wsr(position).backward()
    trend = (wsr([0, 0, 40]) - wsr([0, 0, 20])).item() / 20
    assert position.grad[2].item() == pytest.approx(trend, rel=0.35)
