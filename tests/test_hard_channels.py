"""Right answers away from the paper's scenario: exact optima, textbook designs and properties."""

import itertools

import numpy as np
import pytest
import torch
from channels import best_single_user, best_zero_forcing, fading, from_matrices, random_family
from helpers import changed

from fimtorch import BCD, Joint, Learned, Scenario

both_engines = pytest.mark.parametrize("engine", ["compiled", "torch"])
families = pytest.mark.parametrize("seed", range(40))


@both_engines
@pytest.mark.parametrize("snr_db", [-20, 10, 40, 70])
@pytest.mark.slow
def test_line_of_sight_to_the_surface_serves_the_strongest_user(engine, snr_db):
    """The channel has rank one, so it is degraded, and the optimum serves one user."""
    rng = np.random.default_rng(0)
    G, hr = torch.sgn(fading(rng, 8, 1, 24, 1) * fading(rng, 8, 1, 1, 3)), fading(rng, 8, 1, 5, 24)
    problem = from_matrices(0 * fading(rng, 8, 1, 1, 5, 3), snr_db, G, hr)
    exact = torch.log2(1 + 10 ** (snr_db / 10) * 3 * hr.abs().sum(3).amax((1, 2)) ** 2)
    torch.testing.assert_close(Joint(engine=engine)(problem).wsr, exact, rtol=2e-3, atol=0)


@both_engines
@pytest.mark.parametrize("solver", [Joint, lambda engine: BCD(starts=8, engine=engine)], ids=["joint", "bcd"])
def test_of_identical_users_one_is_served(engine, solver):
    h = fading(np.random.default_rng(1), 8, 1, 1, 1, 3)
    exact = torch.log2(1 + 1e3 * h.abs().square().sum((1, 2, 3, 4)))
    wsr = solver(engine=engine)(from_matrices(h.repeat(1, 1, 1, 3, 1), 30), "none").wsr
    torch.testing.assert_close(wsr, exact, rtol=1e-3, atol=0)


@both_engines
def test_bcd_does_not_stop_while_its_gains_grow(engine):
    h = fading(np.random.default_rng(2), 16, 1, 1, 3, 1)
    exact = torch.log2(1 + 1e3 * h.abs().square().amax((1, 2, 3, 4)))
    assert BCD(engine=engine)(from_matrices(h, 30), "none").wsr.mean() > 0.99 * exact.mean()


@pytest.mark.parametrize(("users", "antennas"), [(7, 2), (5, 3), (4, 4), (3, 8)])
@pytest.mark.parametrize("snr_db", [-20, 10, 40, 70])
def test_joint_reaches_zero_forcing_over_all_sets_of_users(users, antennas, snr_db):
    rng = np.random.default_rng(3)
    h, weights = fading(rng, 24, 1, 1, users, antennas), rng.uniform(0.5, 2, users)
    floor = [best_zero_forcing(x[0, 0].numpy() * 10 ** (snr_db / 20), weights) for x in h]
    wsr = Joint()(from_matrices(h, snr_db, weights=torch.from_numpy(weights)[None]), "none").wsr.numpy()
    assert wsr.mean() > 0.998 * np.mean(floor)
    assert (wsr / floor).min() > 0.95


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_joint_reaches_the_best_set_of_interfering_links(snr_db):
    h = fading(np.random.default_rng(4), 32, 5, 5, 1, 1)
    on = torch.tensor([*itertools.product([0.0, 1.0], repeat=5)], dtype=torch.float64)
    heard = 10 ** (snr_db / 10) * h[:, None, :, :, 0, 0].abs().square() * on[..., None]
    signal = heard.diagonal(dim1=2, dim2=3)
    floor = torch.log2(1 + signal / (1 + heard.sum(2) - signal)).sum(2).amax(1)
    assert Joint()(from_matrices(h, snr_db), "none").wsr.mean() > 0.995 * floor.mean()


def test_the_surface_separates_blocked_cells():
    """Each base station reaches the surface by one path, so a cell has one stream, and both should."""
    problem = Scenario(ny=8, nz=6, in_paths=1, noise_dbm=-110, weights="equal").draw(24)
    rates = Joint()(changed(problem, direct=0 * problem.channel.direct)).rates
    assert ((rates > 3).sum(2) == 1).double().mean() > 0.95


@families
@pytest.mark.sweep
def test_no_answer_is_below_the_best_single_user(seed):
    problem = random_family(seed)
    for scheme in ("fim", "ris", "none"):
        assert (Joint()(problem, scheme).wsr >= 0.99 * best_single_user(problem, scheme)).all(), scheme


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep
def test_the_shipped_network_comes_near_the_best_single_user_anywhere(seed):
    problem = random_family(seed)
    for scheme in ("fim", "none"):
        assert Learned()(problem, scheme).wsr.mean() >= 0.9 * best_single_user(problem, scheme).mean(), scheme


@families
@pytest.mark.sweep
def test_a_freer_surface_is_no_worse(seed):
    fim, ris, none = (Joint()(random_family(seed, 32), name).wsr.mean() for name in ("fim", "ris", "none"))
    assert fim >= 0.995 * ris
    assert ris >= 0.995 * none


@families
@pytest.mark.slow
def test_more_power_never_lowers_the_mean_rate(seed):
    for scheme in ("fim", "none"):
        means = [Joint()(random_family(seed, 32, snr_db), scheme).wsr.mean() for snr_db in range(-20, 71, 15)]
        assert means == sorted(means), scheme


@both_engines
def test_a_drop_cut_short_is_not_called_converged(engine):
    solution = Joint(max_iterations=9, engine=engine)(Scenario().draw(4), history=True)
    assert not solution.converged.any()
    assert solution.history.shape == (4, 10)
