"""Arrays that differ by drop, the Cramér-Rao bound, and rate splitting."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
import torch
from helpers import small

import fimtorch
from fimtorch import Crb, InputError, Joint, MinRate, RateSplitting, Transmit


class Towards(fimtorch.Objective):
    def of(self, x):
        return x.wsr - 1e3 * (x.d.mean(1) - x.data["height"]).square()


@pytest.mark.parametrize(("engine", "groups"), [("auto", 1), ("torch", 1), ("auto", 2)])
@pytest.mark.sweep
def test_each_drop_reads_its_own_data(engine, groups):
    height = torch.linspace(-0.5, 0.5, 6 // groups).repeat_interleave(groups)
    problem = small(6).replace(objective=Towards(), data={"height": height}, groups=groups)
    fimtorch.save_case("case.mat", problem)
    problem = fimtorch.load_case("case.mat").replace(objective=Towards())
    found = Joint(chunk=4, engine=engine)(problem)
    torch.testing.assert_close(found.d.mean(1).float(), height, atol=0.02, rtol=0)
    assert problem[2:4].data["height"].tolist() == pytest.approx(height[2:4].tolist())


def test_data_of_the_wrong_length_or_name_is_refused():
    with pytest.raises(InputError, match="height"):
        small(6).replace(data={"height": torch.zeros(5)})
    with pytest.raises(InputError, match="height"):
        Joint()(small().replace(objective=Towards()))


def echo(problem, drop, d):
    """A and its derivative by the azimuth."""
    azimuth, grid = problem.data["target_azimuth"][drop].item(), (problem.channel.ny, problem.channel.nz)
    a = [oracle.steering(azimuth + x, 0, d, *grid).conj() for x in (0, 1e-6, -1e-6)]
    A, up, down = (np.outer(x, x) for x in a)
    return A, (up - down) / 2e-6


def sensed(drops, rate):
    problem = Transmit(ny=4, nz=1, users=2).draw(drops, seed=2)
    angles = {"target_azimuth": torch.linspace(-0.8, 0.6, drops)}
    return problem.replace(objective=Crb(symbols=1), constraints=[MinRate(rate)], data=angles)


def test_the_bound_is_that_of_the_formula_and_morphing_lowers_it():
    problem = sensed(3, 2)
    found = Joint()(problem)
    for drop, W in enumerate(found.W[:, 0].numpy()):
        (A, D), R = echo(problem, drop, found.d[drop].numpy()), W.T @ W.conj()
        AA, AD, DD = (np.trace(x @ R @ y.conj().T) for x, y in ((A, A), (A, D), (D, D)))
        assert found.value[drop] == pytest.approx(10 * np.log10(2 * (DD - abs(AD) ** 2 / AA).real), abs=1e-4)
    assert found.value.mean() > Joint()(problem, "rigid").value.mean() + 1


def test_a_rigid_array_reaches_the_semidefinite_program():
    problem = sensed(4, 3)
    found = Joint()(problem, "rigid")
    for drop in range(4):
        h = oracle.channel(problem, drop, None, np.zeros(4))[0, 0] / problem.noise[drop, 0, 0].item() ** 0.5
        (A, D), t = echo(problem, drop, np.zeros(4)), cp.Variable()
        covariances = [cp.Variable((4, 4), hermitian=True) for _ in h]
        R = sum(covariances)
        AA, AD, DD = (cp.trace(y.conj().T @ x @ R) for x, y in ((A, A), (A, D), (D, D)))
        limits = [x >> 0 for x in covariances] + [cp.real(cp.trace(R)) <= problem.power[drop, 0].item()]
        limits += [cp.quad_over_lin(cp.hstack([cp.real(AD), cp.imag(AD)]), cp.real(AA)) <= cp.real(DD) - t]
        for g, own in zip(h, covariances, strict=True):
            size = np.linalg.norm(g)
            limits += [cp.real(g / size @ (8 / 7 * own - R) @ g.conj() / size) >= size**-2]
        best = cp.Problem(cp.Maximize(t), limits).solve(solver="CLARABEL")
        assert found.value[drop] == pytest.approx(10 * np.log10(2 * best), abs=0.05)


@pytest.mark.slow
def test_the_bound_as_a_constraint_binds():
    problem = Transmit(ny=4, users=3, role=["user", "user", "target"]).draw(4)
    best = Joint()(bound := problem.replace(objective=Crb())).value.min().item()
    found = Joint()(problem.replace(constraints=[fimtorch.MaxCrb(1 - best)]))
    assert found.feasible.all()
    assert bound.value(found.W, found.theta, found.d).min() == pytest.approx(best - 1, abs=0.02)
    with pytest.raises(InputError, match="no direction to sense"):
        Joint()(small().replace(objective=Crb()))


def test_rate_splitting_reports_rates_that_can_be_decoded():
    problem = small(3, users=3, antennas=2, power_dbm=50, weights="equal")
    found = Joint()(problem.replace(objective=RateSplitting(), constraints=[MinRate(0.5)]))
    assert found.W.shape == (3, 2, 4, 2)
    for drop, W in enumerate(found.W.numpy()):
        h = oracle.channel(problem, drop, found.theta[drop].numpy(), found.d[drop].numpy())
        heard = abs(np.einsum("blkm,bjm->lkbj", h, W)) ** 2 / problem.noise[drop, 0, 0].item()
        for cell in range(2):
            total, own = 1 + heard[cell].sum((1, 2)), heard[cell, :, cell]
            common = np.log2(total / (total - own[:, 3])).min()
            private = np.log2((total - own[:, 3]) / (total - own[:, 3] - own.diagonal()))
            assert found.rates[drop, cell].sum() == pytest.approx(private.sum() + common, rel=1e-6)
            assert (found.rates[drop, cell].numpy() >= private - 1e-9).all()
    fimtorch.save_solution("fim.npz", found)
    torch.testing.assert_close(fimtorch.load_solution("fim.npz").W, found.W)


@pytest.mark.parametrize(("constraints", "gain"), [([], 1.003), ([MinRate(1)], 1.5)])
def test_rate_splitting_gains_with_three_users_on_two_antennas(constraints, gain):
    problem = Transmit(ny=2, nz=1, users=3, power_dbm=40).draw(16).replace(constraints=constraints)
    plain, split = (Joint()(x, "rigid") for x in (problem, problem.replace(objective=RateSplitting())))
    assert (split.value >= plain.value - 1e-6)[plain.feasible].all()
    assert split.value.mean() > gain * plain.value.mean()


def towards(users=2, objective=None, **data):
    problem = Transmit(ny=4, nz=2, users=users).draw(2)
    return problem.replace(
        objective=objective or Crb(), data={n: np.tile(x, (2, 1)) for n, x in data.items()}
    )


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (towards(target_azimuth=[10.0]), "target_azimuth: .*degrees"),
        (towards(target_azimuth=[0.3], target_elevation=[5.0]), "target_elevation: .*degrees"),
        (towards(target_azimuth=[0.3], target_gains=[0.1]), "target_gains: .*did you mean target_gain"),
        (towards(objective=fimtorch.SumRate(), target_azimuth=[0.3]), "target_azimuth: is read by neither"),
        (towards(objective=Towards(), height=[0.3], width=[1.0]), "width: is read by neither"),
        (small(2).replace(objective=Crb(), data={"target_azimuth": np.ones(2)}), "line of sight"),
    ],
)
def test_data_that_cannot_have_the_effect_meant_is_named(problem, message):
    with pytest.warns(fimtorch.InputWarning, match=message) as caught:
        Joint().plan(problem, "rigid")
    assert len({str(x.message) for x in caught}) == 1


def test_targets_that_the_bound_has_no_model_of_are_refused():
    hidden = fimtorch.Scenario.named("sensing_reflected").draw(2)
    two = Transmit(role=["user", "user", "target", "target"]).draw(2)
    for problem, data, message in (
        (hidden, {"target_azimuth": np.ones(2)}, "only through the surface"),
        (two, {"target_azimuth": np.ones((2, 0))}, r"target_azimuth: found shape \[2, 0\]"),
        (two, {"target_gain": np.ones((2, 3))}, "target_gain: .*targets=2"),
        (two, {"target_gain": -np.ones(2)}, "target_gain.*at least 0"),
    ):
        with pytest.raises(InputError, match=message):
            Joint()(problem.replace(objective=Crb(), data=data))


@pytest.mark.slow
@pytest.mark.parametrize("users", [1, 3])
def test_targets_in_data_reach_the_semidefinite_program_with_any_number_of_users(users):
    angles = [-1, -0.5, 0, 0.5, 1]
    problem = towards(users, Crb(symbols=1), target_azimuth=angles)
    R, t = cp.Variable((8, 8), hermitian=True), cp.Variable()
    limits = [R >> 0, cp.real(cp.trace(R)) <= problem.power[0, 0].item()]
    for angle in angles:
        A, D = echo(problem.replace(data={"target_azimuth": np.full(2, angle)}), 0, np.zeros(8))
        AA, AD, DD = (cp.trace(y.conj().T @ x @ R) for x, y in ((A, A), (A, D), (D, D)))
        limits += [cp.quad_over_lin(cp.hstack([cp.real(AD), cp.imag(AD)]), cp.real(AA)) <= cp.real(DD) - t]
    best = cp.Problem(cp.Maximize(t), limits).solve(solver="CLARABEL")
    found = Joint()(problem, "rigid")
    assert found.value.tolist() == pytest.approx([10 * np.log10(2 * best)] * 2, abs=0.05)
    assert (found.W.shape[2], found.rates.shape[2]) == (users + 4, users)
    fimtorch.save_solution("probing.mat", found)
    again = Joint()(problem, "rigid", start=fimtorch.load_solution("probing.mat"))
    assert (again.value >= found.value - 1e-9).all()
