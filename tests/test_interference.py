"""Problems limited by interference, against textbook designs, and what a solution says of its end."""

import numpy as np
import pytest
import torch
from channels import fading, from_matrices
from helpers import small

import fimtorch
from fimtorch import BCD, Joint, Learned, MaxMin, MinPower, Scenario, Stop
from fimtorch.solvers.engines import logging_engines


def pairs(snr_db, drops=8, count=4, elements=36):
    """Links that hear each other only through the surface, and their gains once the cross links are nulled.

    The phases come from alternating projection, as in "Interference Nulling Using Reconfigurable
    Intelligent Surface" (Jiang and Yu).
    """
    rng = np.random.default_rng(11)
    G, hr = fading(rng, drops, count, elements, 1), fading(rng, drops, count, 1, elements)
    cascade, own = G[:, :, None, :, 0] * hr[:, None, :, 0], torch.eye(count, dtype=torch.bool)
    cross, theta = cascade[:, ~own], cascade[:, own].sum(1).sgn().conj()[..., None]
    inverse = torch.linalg.pinv(cross)
    for _ in range(2000):
        theta = (theta - inverse @ (cross @ theta)).sgn()
    gains = (cascade @ theta[:, None])[..., 0].abs().square()
    assert gains[:, ~own].max() < 1e-8
    return from_matrices(0 * fading(rng, drops, count, count, 1, 1), snr_db, G, hr), gains[:, own]


@pytest.mark.parametrize(("engine", "snr_db"), [("compiled", 20), ("compiled", 40), ("torch", 30)])
@pytest.mark.sweep
def test_the_sum_rate_beats_nulling(engine, snr_db):
    problem, gains = pairs(snr_db)
    found = Joint(engine=engine)(problem, history=True)
    ratio = found.wsr / torch.log2(1 + 10 ** (snr_db / 10) * gains).sum(1)
    assert ratio.mean() > 1.02
    assert ratio.min() > 0.95
    assert found.history.shape[1] == found.iterations.max() + 1
    torch.testing.assert_close(found.history[:, -1], found.wsr, rtol=1e-3, atol=0)


def test_the_smallest_rate_beats_nulling():
    problem, gains = pairs(40)
    ratio = Joint()(problem.replace(objective=MaxMin())).value / torch.log2(1 + 1e4 * gains.amin(1))
    assert ratio.mean() > 1.02
    assert ratio.min() > 0.95


@pytest.mark.parametrize("sinr_db", [20, 30])
@pytest.mark.slow
def test_the_least_power_beats_nulling(sinr_db):
    problem, gains = pairs(0)
    found = Joint()(problem.replace(objective=MinPower(sinr_db)))
    saved = sinr_db + 10 * ((1 / gains).sum(1) / found.value).log10()
    assert saved.median() > 2
    assert saved.min() > -1


def test_a_second_try_sees_neither_its_neighbours_nor_the_truth():
    problem, other = pairs(30)[0], pairs(30)[0][torch.arange(8).flip(0)]
    whole = Joint()(problem)
    assert Joint()(problem[5:]).digest() == whole[5:].digest()
    assert torch.equal(Joint()(problem, truth=other).theta, whole.theta)


def test_a_second_try_keeps_the_gradient():
    power = torch.tensor(1e3, dtype=torch.float64, requires_grad=True)
    Joint()(pairs(30, 2)[0].replace(power=power)).wsr.sum().backward()
    assert power.grad == pytest.approx(
        2 * 4 / np.log(2) / 1e3, rel=0.05
    )  # every link is free of interference


@pytest.mark.parametrize("name", ["paper", "paper_fitted", "geometric", "transmit"])
def test_drops_limited_by_noise_skip_it(name):
    with logging_engines() as ran:
        Joint()(Scenario.named(name).draw(500))
    assert dict(ran) == {("optimise", "compiled", ""): 500}


@pytest.mark.parametrize(("engine", "snr_db"), [("compiled", 10), ("compiled", 30), ("torch", 20)])
def test_a_dense_network_gets_its_best_set_of_links(engine, snr_db):
    h = fading(np.random.default_rng(12), 96 if engine == "compiled" else 24, 10, 10, 1, 1)
    gain, on = (
        10 ** (snr_db / 10) * h[..., 0, 0].abs().square(),
        (torch.arange(1024)[:, None] >> torch.arange(10) & 1).double(),
    )
    signal = on * gain.diagonal(dim1=1, dim2=2)[:, None]
    best = torch.log2(1 + signal / (1 + on @ gain - signal)).sum(2).amax(1)
    assert (Joint(engine=engine)(from_matrices(h, snr_db), "none").wsr >= 0.999 * best).all()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.sweep
def test_each_drop_says_why_it_stopped(engine):
    problem = small()
    assert (Joint(engine=engine)(problem).stop == Stop.CONVERGED).all()
    for solver in (Joint, BCD):
        assert (solver(max_iterations=2, engine=engine)(problem).stop == Stop.ITERATION_LIMIT).all()
    assert (Learned()(problem).stop == Stop.NO_STOP_RULE).all()
    cut_short = Joint(max_iterations=99, engine=engine)(pairs(0)[0].replace(objective=MinPower(30)))
    assert set(cut_short.stop.tolist()) <= {Stop.ITERATION_LIMIT, Stop.NOT_FOUND}
    assert not cut_short.converged.any()


def test_infeasible_is_proven_only_where_no_design_exists(tmp_path):
    """Two links of gain 1 that hear each other at 0.1 can both reach any SINR below 10, and no other."""
    h = torch.tensor([[1, 0.1], [0.1, 1]]).double().sqrt().view(1, 2, 2, 1, 1)
    weak = from_matrices(h, 0, 1e-3 * torch.ones(1, 2, 1, 1), 1e-3 * torch.ones(1, 2, 1, 1))
    stops = [
        Joint()(weak.replace(objective=MinPower(db)), scheme).stop.item()
        for db, scheme in ((9.9, "none"), (10.1, "none"), (10.1, "ris"))
    ]
    assert stops == [Stop.CONVERGED, Stop.INFEASIBLE, Stop.NOT_FOUND]
    crowded = Joint(max_iterations=8)(small(users=3, antennas=2).replace(objective=MinPower(4)))
    assert (crowded.stop == Stop.INFEASIBLE).all()  # on any surface
    fimtorch.save_solution(tmp_path / "x.mat", crowded)
    assert torch.equal(fimtorch.load_solution(tmp_path / "x.mat").stop, crowded.stop)


def test_targets_that_only_the_truth_misses_are_told_apart():
    truth = small().replace(objective=MinPower(0))
    assert (Joint()(Scenario().estimate(truth, 0.3), truth=truth).stop == Stop.MISSED_ON_TRUTH).all()
