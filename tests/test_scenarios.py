import dataclasses
import math

import pytest
import torch
from helpers import small
from scipy import stats

from fimtorch import InputError, Scenario
from fimtorch.files import preset

pytestmark = pytest.mark.shapes


def test_a_drop_depends_on_seed_and_index_alone():
    whole, part = Scenario().draw(40, seed=3), Scenario().draw(5, seed=3, first=17)
    torch.testing.assert_close(whole[17:22].arrays(), part.arrays(), rtol=1e-13, atol=0)
    assert not torch.isin(Scenario().draw(40, seed=4).keys, whole.keys).any()


def test_a_published_seed_keeps_its_drops():
    channel = Scenario().draw(2, seed=7).channel
    assert channel.bs_angle[1, 0].tolist() == pytest.approx([-0.075174446, -1.557326956])


def test_more_paths_extend_fewer():
    few, many = small(out_paths=2).channel, small(out_paths=5).channel
    torch.testing.assert_close(many.out_gain[..., :2], few.out_gain, rtol=1e-13, atol=0)


def test_the_defaults_are_paper_yaml():
    assert preset("scenario", "paper").keys() == {field.name for field in dataclasses.fields(Scenario)}
    assert Scenario.named("paper").draw(3).digest() == Scenario().draw(3).digest()


def test_distributions():
    scenario = Scenario()
    problem = scenario.draw(4000)
    channel, users = problem.channel, scenario.user_positions(problem.keys)
    centres, stations = torch.tensor(scenario.user_centres), torch.tensor(scenario.stations)
    loss = 1e-3 * (users - stations[:, None]).norm(dim=-1) ** -3.67
    serving = torch.stack([channel.direct[:, cell, cell] for cell in range(2)], 1)
    out_loss = 1e-3 * (users - torch.tensor(scenario.surface)).norm(dim=-1) ** -2.2
    uniform = [
        ((users - centres[:, None]).norm(dim=-1) / 10) ** 2,
        channel.out_elevation / math.pi + 0.5,
        serving.angle() / math.tau + 0.5,
    ]
    exponential = [
        serving.abs() ** 2 / loss[..., None],
        channel.in_gain.abs() ** 2 / (1e-3 * 100**-2.2),
        channel.out_gain.abs() ** 2 / out_loss[..., None],
    ]
    for samples, law in ((uniform, "uniform"), (exponential, "expon")):
        assert min(stats.kstest(x.flatten(), law).pvalue for x in samples) > 1e-3
    torch.testing.assert_close(problem.weights, 1 / loss / (1 / loss).mean((1, 2), keepdim=True))


def test_four_cell_users_fill_their_hexagons():
    scenario = Scenario.named("four_cell")
    offset = scenario.user_positions(scenario.draw(1000).keys) - torch.tensor(scenario.stations)[:, None]
    x, y = offset[..., 0].abs(), offset[..., 1].abs()
    assert y.max() <= 90 * math.sqrt(3) / 2
    assert (x + y / math.sqrt(3)).max() <= 90
    assert (x**2 + y**2).mean() == pytest.approx(5 / 12 * 90**2, rel=0.02)


def test_estimation_error_has_the_stated_normalised_mse():
    scenario = Scenario()
    problem = scenario.draw(4000)
    seen = scenario.estimate(problem, 0.3).channel
    for name in ("direct", "in_azimuth", "in_elevation", "out_azimuth", "out_elevation"):
        x, estimate = getattr(problem.channel, name), getattr(seen, name)
        assert (x - estimate).abs().square().sum() / estimate.abs().square().sum() == pytest.approx(
            0.3, rel=0.04
        )
    assert torch.equal(seen.in_gain, problem.channel.in_gain)


def test_fading_blocks_share_angles_and_have_the_stated_correlation():
    problem = Scenario().draw(3000)
    channel = Scenario().fading_blocks(problem, 2, 0.6, "test").channel
    assert torch.equal(channel.out_azimuth[1::2], problem.channel.out_azimuth)
    first, second = channel.in_gain[::2], channel.in_gain[1::2]
    assert ((first * second.conj()).mean() / first.abs().square().mean()).real == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    "fields",
    [
        {"ny": 0},
        {"users": 1.5},
        {"power_dbm": "high"},
        {"power_dbm": [1, 2, 3]},
        {"noise_dbm": math.nan},
        {"d_max": -1},
        {"surface": [0, 1]},
        {"weights": "fair"},
        {"antennas": 10**6},
    ],
)
def test_bad_fields_are_named(fields):
    with pytest.raises(InputError, match=f"scenario.{next(iter(fields))}: found"):
        Scenario(**fields)
