"""The blocks of the paper's algorithm, against autograd and outside solvers. Confirms the errata."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import oracle
import pymanopt
import pytest
import torch
from helpers import small, system_of, uneven

from fimtorch import BCD
from fimtorch.algorithms.bcd.armijo import Armijo
from fimtorch.algorithms.bcd.beams import power_multiplier, update_beams
from fimtorch.algorithms.bcd.phases import PhaseCost, update_phases
from fimtorch.algorithms.bcd.shape import shape_derivatives, update_shape
from fimtorch.algorithms.bcd.wmmse import SurfaceCost, cost_and_change
from fimtorch.model.rates import amplitudes
from fimtorch.model.tensors import abs2

pytestmark = pytest.mark.shapes


def begin(problem):
    system = system_of(problem)
    state = BCD().begin(replace(system, shape=torch.rand_like(system.shape) - 0.5))
    return state, SurfaceCost.build(state.surface.links, state.beams, state.receivers)


def weighted_mse(state, phases, shape):
    """Σ ω·v·e, with e as in equation (18)."""
    channel, u = state.system.at(shape).effective(phases), state.receivers.decoder
    heard = amplitudes(channel, state.beams).transpose(1, 2).flatten(2)
    error = abs2(u.conj()[..., None] * heard - torch.eye(u.shape[1])).sum(2) + abs2(u)
    return (state.receivers.mse_weight * error).sum(1)


def search_for(state, tolerance=1e-4):
    return Armijo.begin(state.wsr, tolerance, 2000)


def test_optimal_receivers_make_the_mse_the_inverse_of_v():
    state, _ = begin(uneven())
    torch.testing.assert_close(
        weighted_mse(state, state.phases.value, state.surface.shape), state.system.weights.sum(1)
    )


@pytest.mark.parametrize(
    "fields", [{}, {"antennas": 7}, {"users": 3, "antennas": 2}, {"power_dbm": 55, "antennas": 1}]
)
def test_beamformers_match_a_convex_solver(fields):
    state, _ = begin(small(1, **fields))
    beams, h = update_beams(state.channel, state.receivers)[0].numpy(), state.channel[0].numpy()
    interference_cost = state.receivers.interference_cost[0].numpy()
    gain = (state.receivers.mse_weight * state.receivers.decoder.conj())[0].numpy()
    for b, users in enumerate(np.split(np.arange(len(interference_cost)), 2)):
        W = cp.Variable(beams[b].shape, complex=True)
        linear = cp.real(cp.sum(cp.multiply(gain[users, None] * h[b, users], W)))
        cost = cp.sum_squares((np.sqrt(interference_cost)[:, None] * h[b]) @ W.T) - 2 * linear
        best = cp.Problem(cp.Minimize(cost), [cp.sum_squares(W) <= 1]).solve(solver=cp.CLARABEL)
        W.value = beams[b]
        assert cost.value == pytest.approx(best, rel=1e-6)
        assert np.sum(abs(beams[b]) ** 2) <= 1 + 1e-9


def test_the_multiplier_is_found_across_many_orders_of_magnitude():
    values = 10 ** (12 * torch.rand(50_000, 2, 6, dtype=torch.float64) - 6)
    energy = values.square() * 10 ** (8 * torch.rand_like(values) - 6)
    multiplier = power_multiplier(values, energy)
    power = (energy / (values + multiplier[..., None]).square()).sum(2)
    assert (multiplier == 0).any()
    assert power.max() < 1 + 1e-8
    assert power[multiplier > 0].min() > 1 - 1e-8


def quadratic_form(problem, state):
    """Z and ν of equations (32) and (33), from the oracle's matrices."""
    hr, G = oracle.matrices(problem, 0, state.surface.shape[0].numpy())
    hr = hr.reshape(-1, hr.shape[-1]) / problem.noise[0].flatten().sqrt().numpy()[:, None]
    direct, W = state.system.links.direct[0].numpy(), state.beams[0].numpy()
    interference_cost, gain = (
        state.receivers.interference_cost[0].numpy(),
        (state.receivers.mse_weight * state.receivers.decoder)[0].numpy(),
    )
    Z, nu = 0, 0
    for u in range(len(hr)):
        for j, (b, k) in enumerate(np.ndindex(W.shape[:2])):
            a = hr[u] * (G[b] @ W[b, k]) * problem.power[0, b].sqrt().item()
            Z = Z + interference_cost[u] * np.outer(a.conj(), a)
            nu = nu + a.conj() * (interference_cost[u] * direct[b, u] @ W[b, k] - (j == u) * gain[u])
    return Z, nu


def test_phase_cost_and_gradient():
    problem = uneven(1)
    state, cost = begin(problem)
    phase_cost, (Z, nu) = PhaseCost.build(cost, state.surface.links), quadratic_form(problem, state)
    theta, cascade = state.phases.value[0].numpy(), phase_cost.cascade(state.phases.value)
    value, _ = cost_and_change(cost.offset, cascade, cascade)
    assert value.item() == pytest.approx((theta.conj() @ (Z @ theta + 2 * nu)).real)
    phases = state.phases.value.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(weighted_mse(state, phases, state.surface.shape), phases)
    torch.testing.assert_close(phase_cost.conjugate_gradient(cascade).conj(), gradient)
    np.testing.assert_allclose(gradient[0], 2 * (Z @ theta + nu))  # (35) prints 2·Z·theta + ν
    assert value < 0  # so the printed stop rule would hold at once


@pytest.mark.parametrize("seed", range(3))
def test_phase_step_matches_pymanopt(seed):
    problem = small(1, seed, noise_dbm=-60)
    state, cost = begin(problem)
    Z, nu = quadratic_form(problem, state)
    manifold = pymanopt.manifolds.ComplexCircle(len(nu))
    f = pymanopt.function.numpy(manifold)(lambda x: (x.conj() @ (Z @ x + 2 * nu)).real)
    gradient = pymanopt.function.numpy(manifold)(lambda x: 2 * (Z @ x + nu))
    optimiser = pymanopt.optimizers.ConjugateGradient(
        beta_rule="PolakRibiere", verbosity=0, min_gradient_norm=1e-10
    )
    best = optimiser.run(
        pymanopt.Problem(manifold, f, euclidean_gradient=gradient),
        initial_point=state.phases.value[0].numpy(),
    )
    ours = update_phases(
        PhaseCost.build(cost, state.surface.links),
        replace(state.phases, done=state.done, search=search_for(state, 1e-13)),
    ).value
    assert f(ours[0].numpy()) == pytest.approx(best.cost, rel=1e-6)


def test_shape_gradient_and_curvature():
    state, cost = begin(uneven())
    system, cascade = state.system, cost.cascade(state.surface.links.reflected(state.phases.value))
    gradient, direction, curvature = shape_derivatives(
        cost, state.surface.links, state.phases.value, state.surface.shape, system.reach, cascade
    )
    shape = state.surface.shape.clone().requires_grad_()
    (first,) = torch.autograd.grad(
        weighted_mse(state, state.phases.value, shape).sum(), shape, create_graph=True
    )
    (second,) = torch.autograd.grad((first * direction).sum(), shape)
    torch.testing.assert_close(gradient, first.detach(), rtol=1e-8, atol=1e-14)
    torch.testing.assert_close(curvature, (second * direction).sum(1), rtol=1e-8, atol=0)


@pytest.mark.parametrize("dbm", [0, 30, 60])
def test_no_block_lowers_the_wsr(dbm):
    """Each block is given the optimal receivers, under which a lower MSE implies a higher WSR."""
    system = system_of(small(16, power_dbm=dbm))
    design = BCD().begin(system).current()
    values = [system.wsr(design)]
    for block in ["beams", "phases", "shape"] * 4:
        state = BCD().begin(system.starting_at(design))
        cost = SurfaceCost.build(state.surface.links, state.beams, state.receivers)
        if block == "beams":
            new = update_beams(state.channel, state.receivers)
        elif block == "phases":
            new = update_phases(
                PhaseCost.build(cost, state.surface.links), replace(state.phases, done=state.done)
            ).value
        else:
            surface = replace(state.surface, done=state.done)
            new = update_shape(cost, system.links, system.reach, state.phases.value, surface).shape
        design = replace(design, **{block: new})
        values.append(system.wsr(design))
    rises = torch.stack(values).diff(dim=0)
    assert rises.min() > -1e-12
    assert rises.amax(1).min() > 0
