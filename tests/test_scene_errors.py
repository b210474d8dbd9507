"""One model of CSI errors for every problem: scenes under an error, `robust` and fading blocks."""

import math
from dataclasses import replace

import pytest
import torch
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import ACTIVE, FIM, Links, two_cells
from fimtorch import CsiError, Geometric, InputError, Joint, Scenario, Scene, SceneScenario
from fimtorch.model.routes.cells import reflected_links
from fimtorch.model.routes.link import directions_at

SMALL = {"ny": 4, "nz": 2}
MOVABLE = {"ny": 3, "nz": 3, "moves": "plane", "region": [3, 3], "min_distance": 0.5}


def as_scene(problem):
    levels = {name: getattr(problem, name).flatten(1)[:, None] for name in ("noise", "weights")}
    links = reflected_links(problem.channel.arrays())
    return Scene.of(problem.channel.layout.keys(), links, power=problem.power, keys=problem.keys, **levels)


def errors_of(seen, truth):
    """The mean squared error of the direct channel and of the reflected one, over their mean powers."""
    found = []
    for x in (seen, truth):
        direct, whole = (x.channel(factor * truth.theta0) for factor in (0, 1))
        found.append((direct, whole - direct))
    return [
        ((a - b).abs().square().mean() / b.abs().square().mean()).item() for a, b in zip(*found, strict=True)
    ]


@pytest.mark.parametrize("error", [CsiError(0.003), CsiError(angle_deg=2), CsiError(gain_nmse=0.05)])
@pytest.mark.parametrize("name", ["paper", "geometric"])
def test_a_scene_that_restates_a_problem_gets_its_errors(name, error):
    problem = Scenario.named(name, **SMALL).draw(2000)
    scene = as_scene(problem)
    expected = errors_of(error.estimate(problem), problem)
    assert max(expected) > 1e-3
    assert errors_of(error.estimate(scene), scene) == pytest.approx(expected, rel=0.1, abs=1e-12)


@pytest.mark.parametrize("fields", [{}, {"near_field": True, "user_antennas": 2}])
def test_a_scenario_as_a_scene_gets_that_scenarios_errors(fields):
    found = []
    for scenario in (Geometric(**SMALL, **fields), SceneScenario(**SMALL, **fields)):
        truth = scenario.draw(2000)
        found.append(errors_of(scenario.estimate(truth, 0.01), truth))
    assert found[0][0] == pytest.approx(0.01 / 0.99, rel=0.1)
    assert found[1] == pytest.approx(found[0], rel=0.15)


def test_the_error_of_an_angle_does_not_depend_on_the_side_from_which_it_is_counted():
    problem = Scenario().draw(64)
    mirrored = problem.replace(
        channel=problem.channel.replace(out_azimuth=problem.channel.out_azimuth + math.pi)
    )
    errors = (
        CsiError(0.1).estimate(x).channel.out_azimuth - x.channel.out_azimuth for x in (problem, mirrored)
    )
    torch.testing.assert_close(*errors)


def test_a_line_of_sight_errs_at_the_surface_alone():
    truth = SceneScenario(**SMALL, near_field=True).draw(500)
    true, seen = (x.channel.scene_links["b0", "s"] for x in (truth, CsiError(angle_deg=1).estimate(truth)))
    true, seen = ({name: x[name] for name in ("offset", "rotation")} for x in (true, seen))
    torch.testing.assert_close(seen["offset"], true["offset"])
    apart = (directions_at(seen, "arrival") - directions_at(true, "arrival")).square().sum(2).mean()
    assert apart.item() == pytest.approx(2 * math.radians(1) ** 2, rel=0.15)


def test_the_posterior_of_a_scene_scatters_as_its_error_does():
    error = CsiError(0.003, angle_deg=1, gain_nmse=0.02)
    truth = as_scene(Scenario(**SMALL).draw(400))
    posterior = replace(error.posterior(error.estimate(truth)), size=64)
    mean = posterior.mean.map(posterior.spread)
    expected = errors_of(posterior.mean, truth)
    assert errors_of(posterior.members(), mean) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(
    "surface",
    [SMALL | FIM | {"response": "star"}, MOVABLE, SMALL | FIM | ACTIVE, SMALL | FIM],
    ids=["star", "movable", "active", "phases"],
)
@pytest.mark.sweep
def test_robust_gains_on_the_true_channel(surface):
    truth, error = two_cells(Links(4, 3), {"s": surface}), CsiError(0.03)
    plain, robust = (Joint()(error.estimate(truth), truth=truth, robust=x) for x in (None, error))
    assert_true(truth, robust)
    assert robust.wsr.mean() > 1.02 * plain.wsr.mean()  # over many drops, a STAR surface gains 8%


@pytest.mark.slow
def test_a_robust_scene_is_as_good_as_the_problem_that_it_restates():
    truth, error = Scenario().draw(8), CsiError(0.01)
    seen = error.estimate(truth)
    values = []
    for x in (seen, as_scene(seen)):
        found = Joint()(x, robust=error)
        fresh = replace(error.posterior(x), size=512)
        values.append(fresh.value(found.W, found.theta, found.d, batch=3).mean())
    assert values[1] > 0.985 * values[0]


@pytest.mark.parametrize("solver", [fimtorch.BCD, fimtorch.Learned])
def test_only_joint_allows_for_the_error_of_a_scene(solver):
    with pytest.raises(InputError, match="takes the estimate of a scene as exact"):
        solver()(Scenario.named("two_surfaces").draw(2), robust=0.01)


@pytest.mark.parametrize(
    "scenario",
    [
        SceneScenario(**SMALL, rician_db=-math.inf, apertures={"s": {"response": "star"}}),
        SceneScenario(**SMALL, rician_db=-math.inf, uplink=True),
        Geometric(**SMALL, rician_db=-math.inf, user_antennas=2),
        Scenario(**SMALL, user_antennas=2),
    ],
)
def test_fading_blocks_have_the_stated_correlation_and_the_drops_power(scenario):
    problem = scenario.draw(400)
    blocks = scenario.fading_blocks(problem, 2, 0.6, "fresh")
    for name, own in problem.channel.arrays().items():
        first, second = blocks.channel.arrays()[name].unflatten(0, (-1, 2)).unbind(1)
        if name.endswith("gain"):
            unit = own.abs().square().mean()
            assert (first.abs().square().mean() / unit).item() == pytest.approx(1, abs=0.2)
            assert ((first * second.conj()).real.mean() / unit).item() == pytest.approx(0.6, abs=0.15)
        elif name != "direct":
            assert first.equal(own)


def test_a_users_antennas_keep_their_angles_in_new_fading():
    scenario = Scenario(**SMALL, user_antennas=2)
    problem = scenario.draw(4)
    old, new = (x.channel.out_gain for x in (problem, scenario.fading_blocks(problem, 1, 0, "fresh")))
    torch.testing.assert_close(new[:, :, 1::2] / new[:, :, ::2], old[:, :, 1::2] / old[:, :, ::2])


@pytest.mark.slow
def test_a_study_of_a_scene_under_errors_and_fading():
    given = {"scenario": "scene", "solver": "joint", "scenario.ny": 3, "scenario.nz": 2, "fading.blocks": 4}
    curves = {
        "known": {},
        "estimated": {"csi_error": 0.1},
        "robust": {"csi_error": 0.1, "robust": True},
        "one shape": {"fading.shared_shape": True},
        "one surface": {"fading.shared_surface": True},
    }
    study = {"set": given, "curves": [{"label": k, "set": x} for k, x in curves.items()], "plot": ["wsr"]}
    rows = fimtorch.run_study(study, "drops=4", out="out")
    wsr = {row["curve"]: row["mean"] for row in rows if row["metric"] == "wsr"}
    assert wsr["known"] > wsr["robust"] > wsr["estimated"]
    assert wsr["known"] > wsr["one shape"] > wsr["one surface"]
