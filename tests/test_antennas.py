"""Users with several antennas."""

import numpy as np
import pytest
import torch
from helpers import cells, changed, configure, small

import fimtorch
from fimtorch import (
    BCD,
    CsiError,
    Hardware,
    InputError,
    Joint,
    Learned,
    MatrixChannel,
    MinRate,
    Problem,
    Scenario,
    Site,
)
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.combining import CombiningModel
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.cli.solve import solve
from fimtorch.model.feasible import FeasibleSet, as_design
from fimtorch.model.schemes import SCHEMES


def log_det_rates(problem, found):
    """[B, receiver, sender], in NumPy."""
    B, L, K, R, M = found.W.shape
    h = (
        problem.channel(found.theta, found.d).view(B, L, L * K, R, M)
        / problem.noise.view(B, 1, -1, 1, 1).sqrt()
    )
    S = np.einsum("bsurm,bskqm->buskrq", h.numpy(), found.W.numpy()).reshape(B, L * K, L * K, R, R)
    Q = S @ S.conj().swapaxes(3, 4)
    everything = np.eye(R) + Q.sum(2, keepdims=True)
    return (np.linalg.slogdet(everything)[1] - np.linalg.slogdet(everything - Q)[1]) / np.log(2)


def assert_true(problem, found, scheme=None):
    FeasibleSet.of(problem, scheme).check(*as_design(problem, (found.W, found.theta, found.d)))
    rates = np.einsum("buu->bu", log_det_rates(problem, found)) * (problem.role.flatten() == 0).numpy()
    np.testing.assert_allclose(found.rates.flatten(1), rates, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(
        found.wsr, (problem.weights.flatten(1).numpy() * rates).sum(1), rtol=1e-6, atol=1e-7
    )


def fixed_channel(users, R, M, snr_db, rank=None):
    rng = np.random.default_rng([users, R, M])
    left, right = (
        rng.normal(size=(6, users, *shape, 2)) @ [1, 1j] for shape in ((R, rank or 9), (rank or 9, M))
    )
    direct = (left @ right).reshape(6, 1, 1, users * R, M) / (4 * (rank or 9)) ** 0.5
    return Problem(MatrixChannel(direct=direct), power=10 ** (snr_db / 10), noise=1.0, user_antennas=R)


@pytest.mark.parametrize("snr_db", [-20, 5, 50])
@pytest.mark.parametrize(("R", "M", "rank"), [(2, 4, None), (4, 2, None), (4, 4, None), (3, 5, 1), (4, 4, 2)])
def test_one_user_gets_the_water_filling_capacity(R, M, rank, snr_db):
    problem = fixed_channel(1, R, M, snr_db, rank)
    gains = np.linalg.svd(problem.channel.direct[:, 0, 0].numpy())[1] ** 2 * 10 ** (snr_db / 10) + 1e-30
    level = ((1 + (1 / gains).cumsum(1)) / np.arange(1, gains.shape[1] + 1)).min(1, keepdims=True)
    capacity = np.log2(np.maximum(level * gains, 1)).sum(1)
    np.testing.assert_allclose(Joint()(problem).wsr, capacity, rtol=1e-3)
    off = torch.zeros(6, 1)
    np.testing.assert_allclose(
        problem.wsr(fimtorch.block_diagonalisation(problem, off), off), capacity, rtol=1e-6
    )
    if snr_db == 5:
        np.testing.assert_allclose(BCD(tolerance=1e-6)(problem).wsr, capacity, rtol=1e-3)


@pytest.mark.parametrize("snr_db", [0, 60])
@pytest.mark.parametrize(("users", "R", "M"), [(2, 2, 4), (3, 2, 8), (2, 3, 4), (4, 2, 4)])
def test_no_drop_is_below_block_diagonalisation(users, R, M, snr_db):
    problem, off = fixed_channel(users, R, M, snr_db), torch.zeros(6, 1)
    nulled = problem.receive(fimtorch.block_diagonalisation(problem, off), off)
    assert (nulled.heard * (1 - torch.eye(users))).max() < 1e-12
    found = Joint()(problem)
    assert_true(problem, found)
    assert (found.wsr >= nulled.wsr * (1 - 1e-6)).all()


def test_bcd_is_the_matrix_form_of_wmmse():
    """One iteration of Shi, Razaviyayn, Luo and He (2011), from the same start."""
    problem = fixed_channel(2, 2, 3, 10)
    start = BCD(max_iterations=0)(problem)
    H, V = problem.channel.direct[0, 0, 0].view(2, 2, 3).numpy(), start.W[0, 0].mT.numpy()
    U = [
        np.linalg.solve(np.eye(2) + sum(h @ v @ (h @ v).conj().T for v in V), h @ own)
        for h, own in zip(H, V, strict=True)
    ]
    E = [np.linalg.inv(np.eye(2) - u.conj().T @ h @ v) for u, h, v in zip(U, H, V, strict=True)]
    A, low, high = sum(h.conj().T @ u @ e @ u.conj().T @ h for h, u, e in zip(H, U, E, strict=True)), 0, 100
    for _ in range(60):
        new = np.array(
            [
                np.linalg.solve(A + (low + high) / 2 * np.eye(3), h.conj().T @ u @ e)
                for h, u, e in zip(H, U, E, strict=True)
            ]
        )
        low, high = ((low + high) / 2, high) if (abs(new) ** 2).sum() > 10 else (low, (low + high) / 2)
    ours = BCD(max_iterations=1)(problem, start=start).W[0, 0].mT.numpy()
    np.testing.assert_allclose(ours @ ours.conj().swapaxes(1, 2), new @ new.conj().swapaxes(1, 2), atol=2e-3)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("paper", {}),
        ("paper", {"power_dbm": 70}),
        ("geometric", {"blockage": [0, 0, 1]}),
        ("transmit", {"users": 2}),
    ],
)
def test_combining_beats_serving_each_antenna_and_morphing_beats_flat(name, fields):
    problem = Scenario.named(name, ny=4, user_antennas=2, **fields).draw(8)
    found, flat = Joint()(problem, history=True), Joint()(problem, "rigid" if name == "transmit" else "ris")
    assert_true(problem, found)
    torch.testing.assert_close(found.history[:, -1], found.wsr)
    assert found.wsr.mean() > max(Joint()(problem.per_antenna()).wsr.mean(), flat.wsr.mean())


def test_the_gradient_through_the_combiners_is_that_of_autograd():
    problem = Scenario(ny=3, user_antennas=2).draw(3).per_antenna()
    system = System.build(problem, SCHEMES["fim"], torch.float64)
    torch.manual_seed(0)
    model = CombiningModel(system, antennas=2)
    start = model.start(Variables.start(system), torch.randn(3, 4, 2, 2, dtype=torch.complex128))
    found = model.differentiate(start)[0]
    start.vector.requires_grad_()
    score = start.following(model._behind(model._combiners(start)[0])).score
    torch.testing.assert_close(found.gradient, torch.autograd.grad(score.sum(), start.vector)[0])


def test_wmmse_finds_little_left_at_high_snr():
    problem = Scenario(user_antennas=2, power_dbm=50).draw(16)
    found = Joint()(problem)
    assert found.iterations.double().mean() < 3
    assert BCD(max_iterations=20)(problem, start=found).wsr.mean() < 1.002 * found.wsr.mean()


@pytest.mark.parametrize(
    ("name", "scheme", "users"), [("paper", "fim", 1), ("paper", "random_phase", 2), ("transmit", "fim", 1)]
)
@pytest.mark.slow
def test_both_engines_agree(name, scheme, users):
    problem = Scenario.named(name, ny=3, users=users, user_antennas=3).draw(2)
    ours, theirs = (
        Joint(precision="double", max_iterations=8, engine=x)(problem, scheme) for x in ("compiled", "torch")
    )
    assert_true(problem, theirs, scheme)
    torch.testing.assert_close(ours.wsr, theirs.wsr, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": fimtorch.MaxMin()},
        {"objective": fimtorch.MinPower(3)},
        {"objective": fimtorch.Secrecy(), "role": [[0, 0], [0, 2]]},
        {"constraints": [MinRate(1)], "hardware": Hardware(2, 3)},
        {"hardware": Hardware(max_slope=0.5)},
        {"groups": 2},
    ],
    ids=str,
)
@pytest.mark.sweep
def test_every_objective_and_limit(changes):
    problem = small(2, user_antennas=2).replace(**changes)
    found = Joint()(problem)
    assert_true(problem, found)
    rates, sign = log_det_rates(problem, found), 1 if problem.objective.budgeted else -1
    assert found.feasible.all() and (sign * found.value.sum() > sign * Joint()(problem, "none").value.sum())
    if "role" in changes:
        np.testing.assert_allclose(
            found.value,
            sum(
                problem.weights.flatten(1).numpy()[:, u] * np.maximum(rates[:, u, u] - rates[:, 3, u], 0)
                for u in range(3)
            ),
        )


def test_a_robust_design_gains_and_the_antennas_share_their_errors_of_angle():
    truth, error = small(4, users=1, user_antennas=2, power_dbm=45), CsiError(0.05)
    seen = error.estimate(truth)
    assert torch.equal(seen.channel.out_azimuth[:, :, 0], seen.channel.out_azimuth[:, :, 1])
    nominal, robust = (Joint(outage=0.4)(seen, "ris", truth=truth, robust=x) for x in (None, error))
    assert_true(truth, robust, "ris")
    assert robust.wsr.mean() > nominal.wsr.mean()


def test_bcd_rounds_to_the_hardware():
    problem = small(2, user_antennas=2).replace(hardware=Hardware(2, 5, 1.0))
    assert_true(problem, BCD(max_iterations=5)(problem))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", ["paper", "transmit"])
@pytest.mark.sweep
def test_files_have_an_axis_of_antennas(name, suffix):
    problem = Scenario.named(name, ny=2, user_antennas=3, subcarriers=2).draw(1)
    fimtorch.save_case(f"case.{suffix}", problem)
    assert fimtorch.load_case(f"case.{suffix}").digest() == problem.digest()
    solve(configure("solve", "solver=joint", f"channels=case.{suffix}", f"format={suffix}", "schemes=[fim]"))
    assert_true(problem, fimtorch.load_solution(f"out/fim.{suffix}"))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "direct",
            lambda x: x[..., 0, :],
            r"direct: found shape \[2, 2, 2, 2, 4\], expected \[B, L, L, K, R=3, M\]",
        ),
        (
            "out_gain",
            lambda x: x.swapaxes(2, 3),
            r"out_gain: found shape \[2, 2, 3, 2, 2\], expected \[B, L, K, R=3, P\]",
        ),
        ("out_gain", lambda x: x[:, :, :1], r"out_gain: .* with B=2, L=2, K=2, P=2"),
        ("user_antennas", None, "needs the scalar user_antennas"),
    ],
)
def test_a_missing_or_misplaced_axis_is_named(name, change, message):
    fimtorch.save_case("case.npz", small(2, user_antennas=3))
    arrays = dict(np.load("case.npz"))
    old = arrays.pop(name)
    np.savez("case.npz", **arrays, **{name: change(old)} if change else {})
    with pytest.raises(InputError, match=message):
        fimtorch.load_case("case.npz")


def test_a_table_gives_a_users_array_from_its_angles_of_arrival(tmp_path):
    header = (
        "link,user,power_db,phase_deg,aod_azimuth_deg,aod_elevation_deg,aoa_azimuth_deg,aoa_elevation_deg"
    )
    (tmp_path / "paths.csv").write_text(
        f"{header}\nbs_surface,,-60,10,20,10,30,10\nsurface_user,1,-60,40,20,10,150,0"
    )
    site = {
        "ny": 2,
        "nz": 2,
        "antennas": 2,
        "power_dbm": 30,
        "noise_dbm": -94,
        "facing_azimuth_deg": 0,
        "user_antennas": 2,
    }
    for axis, sine in (([0, 1, 0], 0.5), ([2, 0, 0], -(0.75**0.5))):
        gain = fimtorch.load_path_table("paths.csv", Site(**site, user_axis=axis)).channel.out_gain.flatten()
        assert (gain[1] / gain[0]).item() == pytest.approx(np.exp(1j * np.pi * sine))


def test_what_cannot_work_is_refused():
    problem = small(2, **cells(1), user_antennas=2)
    with pytest.raises(InputError, match="use joint or bcd"):
        Learned()(problem)
    with pytest.raises(InputError, match="the same at all of a user's antennas"):
        Joint()(changed(problem, out_azimuth=torch.rand_like(problem.channel.out_azimuth)))
    with pytest.raises(InputError, match="does not divide"):
        problem.replace(user_antennas=3, noise=1.0, weights=1.0)
