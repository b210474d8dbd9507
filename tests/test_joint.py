import itertools
import math

import pytest
import torch
from helpers import cells, changed, small, system_of, uneven

from examples.place_surface import place_surface
from fimtorch import BCD, Joint, Scenario
from fimtorch.algorithms.joint.evaluation import evaluate
from fimtorch.algorithms.joint.variables import Variables


def random_variables(system):
    start = Variables.start(system)
    return start.moved(system, 0.3 * torch.randn_like(start.vector), torch.randn_like(start.multiplier))


@pytest.mark.parametrize("scheme", ["fim", "ris", "random_phase", "none"])
@pytest.mark.parametrize("problem", [uneven(), small(antennas=10)], ids=["elimination", "cholesky"])
def test_hand_written_gradient_matches_autograd(problem, scheme):
    system = system_of(problem, scheme)
    variables = random_variables(system)
    variables = Variables(variables.vector.requires_grad_(), variables.multiplier.requires_grad_())
    expected = torch.autograd.grad(
        system.score_of(variables.design(system)).sum(), [variables.vector, variables.multiplier]
    )
    following = variables.following(system)
    torch.testing.assert_close(evaluate(system, variables).gradient, expected[0], rtol=1e-6, atol=1e-10)
    torch.testing.assert_close(
        following.derivatives().allocation.multiplier, expected[1], rtol=1e-6, atol=1e-10
    )


def test_the_terms_on_the_grid_are_the_linearised_wsr():
    system = system_of(uneven())
    by_path, grid = evaluate(system, random_variables(system)).by_path, system.allowed.grid(5)
    for g in (0, 3):
        links = system.at(torch.full_like(system.shape, grid[g].item()))
        terms = system.links.terms_on_grid(system.phases, by_path, grid)[:, g] * system.phases
        torch.testing.assert_close(terms.sum(1), (by_path * links.reflected(system.phases)).sum((1, 2)))


@pytest.mark.parametrize("fields", [{"power_dbm": -10}, {}, {"power_dbm": 60}, {"users": 3, "antennas": 2}])
def test_joint_beats_bcd(fields):
    problem = Scenario(ny=6, **fields).draw(24, seed=1)
    assert Joint()(problem).wsr.mean() > 1.005 * BCD(max_iterations=60)(problem).wsr.mean()


def test_the_default_tolerance_does_not_stop_a_large_surface_early():
    problem = Scenario(ny=16, nz=16).draw(12)
    assert Joint()(problem).wsr.mean() > 0.975 * Joint(tolerance=1e-4)(problem).wsr.mean()


def best_rate_of_two_links(gain, weights):
    """The best WSR of two one-antenna links, where one of them always spends its full power."""
    level = torch.cat([torch.zeros(1), torch.logspace(-4, 0, 30)]).double()
    power = torch.stack([torch.cat([level, level**0]), torch.cat([level**0, level])], 1)
    heard = gain[:, None] * power[:, :, None]
    sinr = heard.diagonal(dim1=2, dim2=3) / (1 + heard.flip(2).diagonal(dim1=2, dim2=3))
    return (weights * torch.log2(1 + sinr)).sum(2).amax(1)


def exhaustive(problem, angles, shapes, score):
    """The best score on a grid of surfaces, refined around its best point."""
    n = problem.sizes["N"]
    points = torch.cartesian_prod(
        *[torch.linspace(0, math.tau, angles)] * n, *[torch.linspace(-0.5, 0.5, shapes)] * n
    )
    for width in (0.15, 0.05, 0.015, 0):
        many = problem[[0] * len(points)]
        theta, d = torch.exp(1j * points[:, :n].double()), points[:, n:].double().clamp(-0.5, 0.5)
        values = score(many.channel(theta, d).abs().square().sum(4) / problem.noise.max())
        points = points[values.argmax()] + width * torch.tensor(
            [*itertools.product([-1, -0.5, 0, 0.5, 1], repeat=2 * n)]
        )
    return values.max()


@pytest.mark.parametrize("seed", range(4))
def test_global_optimum_of_one_user_and_two_elements(seed):
    problem = small(1, seed, **cells(1), users=1, ny=2, nz=1, d_max=0.5, direct_exponent=4.5, noise_dbm=-80)
    best = exhaustive(problem, 16, 11, lambda gain: torch.log2(1 + gain.flatten()))
    assert Joint(starts=8)(problem).wsr.item() == pytest.approx(best.item(), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_global_optimum_of_two_interfering_users(seed):
    problem = small(1, seed, users=1, antennas=1, ny=1, nz=1, d_max=0.5, direct_exponent=4.2, noise_dbm=-85)
    best = exhaustive(
        problem, 120, 60, lambda gain: best_rate_of_two_links(gain[..., 0], problem.weights.flatten())
    )
    assert Joint(starts=8)(problem).wsr.item() >= 0.999 * best


@pytest.mark.slow
def test_global_optimum_of_two_users_and_two_elements():
    """In some of these drops it takes a silent base station, which no start at full power finds."""
    fields = {"users": 1, "antennas": 1, "ny": 2, "nz": 1, "d_max": 0.5, "direct_exponent": 4.2}
    for problem in (small(1, seed, **fields, noise_dbm=-85) for seed in range(12)):
        weights = problem.weights.flatten()
        best = exhaustive(problem, 16, 11, lambda gain, w=weights: best_rate_of_two_links(gain[..., 0], w))
        assert Joint(starts=8)(problem).wsr.item() >= 0.999 * best


def test_power_is_left_unspent_and_users_unserved_where_that_is_better():
    solution = Joint()(small(32, users=1, antennas=1, power_dbm=60))
    assert (solution.W.abs().square().flatten(1).amin(1) < 100).any()
    assert (Joint()(small(8, users=3, antennas=1, power_dbm=40)).W == 0).flatten(1).any(1).all()


PERTURBED = {
    "gains": lambda t: changed(small(), in_gain=small().channel.in_gain * (1 + t)),
    "angles": lambda t: changed(small(), out_azimuth=small().channel.out_azimuth + t),
    "power": lambda t: small(power_dbm=30 + 10 * t),
    "weights": lambda t: small(weights=torch.tensor([[1.0, 2], [1, 1]]).double() + t * torch.eye(2).double()),
    "position": lambda t: small(surface=torch.tensor([5.0, 295, 30]).double() + 10 * t),
}


@pytest.mark.parametrize("name", PERTURBED)
def test_gradient_of_the_solved_wsr_matches_finite_differences(name):
    solver, t = (
        Joint(tolerance=1e-12, max_iterations=250, precision="double"),
        torch.zeros((), dtype=torch.float64),
    )
    solution = solver(PERTURBED[name](t.requires_grad_()))
    (gradient,) = torch.autograd.grad(solution.wsr.sum(), t)
    up, down = (solver(PERTURBED[name](t.detach() + h)).wsr.sum() for h in (1e-5, -1e-5))
    assert gradient.item() == pytest.approx((up - down).item() / 2e-5, rel=5e-3)


def test_gradient_memory_does_not_grow_with_iterations():
    def saved(iterations):
        sizes, problem = [], small(power_dbm=torch.tensor(30.0, requires_grad=True))
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            Joint(tolerance=0, max_iterations=iterations)(problem)
        return sum(sizes)

    assert saved(2) == saved(20) > 0


def test_gradient_ascent_finds_a_better_place():
    path = place_surface(drops=16, steps=8)
    assert path[-1][1] > path[0][1] + 1
    assert path[-1][0][1] > path[0][0][1] + 8
