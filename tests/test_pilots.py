"""Soundings, estimators and the design for the posterior."""

import csv
import gc
import json
import math
import types
import warnings
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from helpers import as_matrices, changed, configure, small

import fimtorch
from benchmarks.operations import Counter
from fimtorch import Hardware, InputError, InputWarning, Joint, LeastSquares, Pilots, Scenario, Sparse, nmse
from fimtorch.cli.solve import solve
from fimtorch.cli.train import train
from fimtorch.estimation import triangular
from fimtorch.model.feasible import FeasibleSet

LOUD = Pilots(64, power_dbm=80)


def blocked(problem):
    return changed(problem, direct=0 * problem.channel.direct)


def paths_of(problem):
    return (getattr(problem.channel, f"{problem.channel.sides[-1]}_gain") != 0).sum(-1)


def test_a_sounding_is_the_channel_in_noise_of_the_stated_variance():
    truth = small(2)
    quiet, noisy = (Pilots(200, 5, dbm).sound(truth).channel for dbm in (200, 10))
    W = np.eye(2, 4)[None].repeat(2, 0) + 0j
    theta, d, h = (x[1, 77].numpy() for x in (quiet.sounding_theta, quiet.sounding_d, quiet.sounded))
    power = abs(h[..., :2]) ** 2
    expected = np.log2(1 + power[0, 0, 0, 0] / (power[:, 0, 0].sum() - power[0, 0, 0, 0] + 1e-10))
    assert oracle.rates(truth, 1, W, theta, d)[0, 0] == pytest.approx(expected)
    variance = 1e-10 / (4 * 0.01)
    assert (noisy.sounded - quiet.sounded).abs().square().mean().item() / variance == pytest.approx(
        1, rel=0.03
    )
    assert noisy.sounding_noise[0, 0, 0].item() / variance == pytest.approx(1)
    assert len(noisy.sounding_d[0].unique(dim=0)) == 5


@pytest.mark.parametrize("scheme", ["fim", "ris", "random_shape"])
def test_the_hardware_can_take_every_setting(scheme):
    truth = changed(small(2), movable=torch.arange(6).expand(2, -1) > 0).replace(hardware=Hardware(2, 9, 1.0))
    sounding, allowed = Pilots(8).sound(truth, scheme).channel, FeasibleSet.of(truth, scheme)
    for theta, d in zip(sounding.sounding_theta.unbind(1), sounding.sounding_d.unbind(1), strict=True):
        allowed.check(0 * truth.channel.direct[:, 0], theta, d)
    assert sounding.sounding_d.any() == (scheme != "ris")


@pytest.mark.parametrize("paths", range(1, 7))
def test_paths_are_recovered_off_the_grid_and_counted(paths):
    truth = blocked(Scenario(out_paths=paths).draw(4, paths))
    estimate = Sparse()(LOUD.sound(truth))
    assert nmse(estimate, truth).max() < 1e-5
    assert (paths_of(estimate) == paths).double().mean() > 0.8


@pytest.mark.parametrize(
    "fields",
    [{"ny": 2, "nz": 9}, {"ny": 12, "nz": 1}, {"d_max": 0}, {"user_antennas": 2},
     {"name": "geometric", "ny": 4, "nz": 4}, {"name": "transmit", "ny": 4, "nz": 3},
     {"name": "transmit", "ny": 4, "user_antennas": 2, "out_paths": 2},
     {"subcarriers": 2, "bandwidth_mhz": 20}],
)  # fmt: skip
@pytest.mark.sweep
def test_any_layout_is_recovered(fields):
    truth = Scenario.named(**{"name": "paper"} | fields).draw(2, 1)
    truth = truth if truth.channel.transmits else blocked(truth)
    sounding = Pilots(64, 8, 100).sound(truth)
    estimate = Sparse()(sounding)
    assert nmse(estimate, truth).max() < 1e-4
    assert Joint()(estimate, truth=truth).wsr.mean() > 0.95 * Joint()(truth).wsr.mean()
    samples = Sparse().posterior(sounding, 3)
    drawn = estimate.channel.replace(
        **{name: x[:, 2] for name, x in zip(samples.names, samples.drawn, strict=True)}
    )
    assert nmse(estimate.replace(channel=drawn), truth).max() < 1e-3


def test_paths_behind_the_surface_and_along_it_are_found():
    truth = blocked(Scenario().draw(2, 5))
    azimuth = torch.tensor([[2.5, 1.5], [-3.0, -1.52]]).expand(2, 2, 2, 2)
    truth = changed(truth, out_azimuth=azimuth, out_elevation=torch.tensor([1.45, 0.05]).expand(2, 2, 2, 2))
    assert nmse(Sparse()(LOUD.sound(truth)), truth).max() < 1e-5


def test_least_squares_has_its_error_in_closed_form():
    one = small(1)
    truth, first = one[[0] * 400], Pilots(12).sound(one, "ris").channel
    G, hr = one.channel.matrices()
    rows = (G[0].mT.flatten(0, 1) * first.sounding_theta[0, :, None]).flatten(0, 1)
    A = torch.cat([rows, torch.eye(8).repeat(12, 1)], 1)
    variance = 1e-11
    expected = variance * torch.linalg.inv(A.mH @ A).diagonal().real
    exact = Pilots(12, power_dbm=200).sound(one, "ris").channel.sounded
    noise = math.sqrt(variance) * torch.randn(400, *exact.shape[1:], dtype=exact.dtype)
    sounding = fimtorch.Sounding(
        sounded=exact + noise, sounding_theta=first.sounding_theta[0], sounding_d=first.sounding_d[0],
        sounding_noise=variance, G=G.expand(400, -1, -1, -1),
    )  # fmt: skip
    found = LeastSquares()(truth.replace(channel=sounding)).channel
    assert (found.hr - hr).abs().square().mean() / expected[:6].mean() == pytest.approx(1, rel=0.05)
    assert (found.direct - one.channel.direct).abs().square().mean() / expected[6:].mean() == pytest.approx(
        1, rel=0.05
    )
    drawn = LeastSquares().posterior(truth.replace(channel=sounding)[:1], 400).drawn[1]
    assert (drawn[0] - found.hr[0]).abs().square().mean() / expected[:6].mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("slots", "dbm"), [(16, 20), (64, 20), (32, 50)])
def test_the_truth_is_as_far_from_the_posteriors_mean_as_its_samples_are(slots, dbm):
    truth = Scenario().draw(24, 2)
    sounding = Pilots(slots, power_dbm=dbm).sound(truth)
    samples, d = Sparse().posterior(sounding, 32), 2 * torch.rand(24, 30) - 1
    arrays = (
        {name: x[:, i] for name, x in zip(samples.names, samples.drawn, strict=True)} for i in range(32)
    )
    h = torch.stack([truth.channel.replace(**x)(truth.theta0, d) for x in arrays])
    ratio = (truth.channel(truth.theta0, d) - h.mean(0)).abs().square().sum() / h.var(0).sum()
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.parametrize(("slots", "share"), [(16, 0.81), (64, 0.94)])
@pytest.mark.sweep
def test_the_design_for_the_posterior_keeps_most_of_the_rate(slots, share):
    truth = Scenario().draw(32, 4)
    sounding = Pilots(slots).sound(truth)
    estimate = Sparse()(sounding)
    plan = Joint().plan(estimate, truth=truth, robust=Sparse().posterior(sounding))
    assert "torch" not in str(plan)
    found = plan.run().wsr.mean()
    assert found > max(share * Joint()(truth).wsr.mean(), Joint()(estimate, truth=truth).wsr.mean())


@pytest.mark.filterwarnings("ignore:pilots. hardly any")
def test_both_engines_design_for_a_posterior_whose_estimate_has_no_path():
    truth = small(2)
    sounding = Pilots(16, power_dbm=-10).sound(truth)
    estimate, samples = Sparse()(sounding), Sparse().posterior(sounding)
    assert not paths_of(estimate).any()
    first, second = (
        Joint(robust_steps=20, engine=x)(estimate, robust=samples) for x in ("compiled", "torch")
    )
    assert first.feasible.all()
    torch.testing.assert_close(first.wsr, second.wsr, rtol=0.05, atol=1e-3)


def test_a_drop_does_not_depend_on_its_batch():
    sounding = Pilots(32, power_dbm=30).sound(Scenario().draw(5, 1))
    assert nmse(Sparse()(sounding)[3], Sparse()(sounding[3])) < 1e-12
    together, alone = Sparse().posterior(sounding).drawn[0][3], Sparse().posterior(sounding[3]).drawn[0][0]
    torch.testing.assert_close(together, alone, rtol=1e-3, atol=1e-9)


def reachable(root):
    seen, pending = {}, [root]
    while pending:
        if id(x := pending.pop()) not in seen and not isinstance(
            x, type | types.ModuleType | types.FunctionType
        ):
            seen[id(x)] = x
            pending += [x._base] if isinstance(x, torch.Tensor) else gc.get_referents(x)
    return [x for x in seen.values() if isinstance(x, torch.Tensor) and x.is_complex()]


GIVEN = []


class SpyingEstimator(fimtorch.Estimator):
    def estimate(self, problem):
        GIVEN.append(problem)
        return problem.channel.without_paths()


class SpyingSolver(fimtorch.Solver):
    def design(self, problem, scheme):
        GIVEN.append(problem)
        theta, d = fimtorch.start_surface(problem, scheme)
        return fimtorch.maximum_ratio(problem, theta, d), theta, d


def test_no_estimator_or_solver_can_reach_the_truth():
    own = {
        "estimator": {"_target_": SpyingEstimator},
        "solver": {"_target_": SpyingSolver},
        "pilots.slots": 8,
    }
    fimtorch.run_study({"set": own, "curves": ["fim"]}, "drops=2", "check_with_joint=false", out="out")
    truth = Scenario().draw(2)
    secrets = torch.cat([truth.channel.direct.flatten(), truth.channel.out_gain.flatten()]).real

    def leaks(problem):
        return any(torch.isin(x.real, secrets).any() for x in reachable(problem))

    assert {type(x.channel) for x in GIVEN} == {fimtorch.Sounding, fimtorch.PathChannel}
    assert leaks(truth[:1])
    assert not any(map(leaks, GIVEN))


@pytest.mark.parametrize("solver", [Joint(robust_steps=20), fimtorch.BCD(), fimtorch.Learned()])
def test_the_truth_only_scores(solver):
    truth, other = (Scenario().draw(3, seed) for seed in (0, 1))
    sounding = Pilots(32).sound(truth)
    options = {"robust": Sparse().posterior(sounding)} if isinstance(solver, Joint) else {}
    first, second = (solver(Sparse()(sounding), truth=x, history=True, **options) for x in (truth, other))
    assert torch.equal(first.W, second.W)
    assert torch.equal(first.d, second.d)
    assert (first.wsr > second.wsr).all()


@pytest.mark.parametrize(("slots", "factor"), [(16, 0), (16, 1e-3), (16, 1e3), (64, 0), (64, 1e12)])
def test_a_noise_in_the_wrong_unit_is_named_and_mended(slots, factor):
    truth = Scenario().draw(4, 1)
    sounding = Pilots(slots, power_dbm=30).sound(truth)
    with pytest.warns(InputWarning, match=f"sounding_noise: is far {'above' if factor > 1 else 'below'}"):
        found = Sparse()(changed(sounding, sounding_noise=factor * sounding.channel.sounding_noise))
    assert nmse(found, truth).mean() < 1.3 * nmse(Sparse()(sounding), truth).mean()


def test_soundings_without_noise_give_the_channel():
    truth = Scenario().draw(2, 1)
    sounding = Pilots(32, power_dbm=200).sound(truth)
    with warnings.catch_warnings(action="error"):
        estimate = Sparse()(changed(sounding, sounding_noise=0 * sounding.channel.sounding_noise))
    assert nmse(estimate, truth).max() < 1e-9


def test_too_few_slots():
    truth = Scenario().draw(2)
    with pytest.warns(InputWarning, match="2 slots measure too little"):
        Sparse()(Pilots(2, 1).sound(truth))
    with pytest.raises(InputError, match="one setting of the surface in all of 1 slots"):
        Sparse()(Pilots(1).sound(truth))
    with pytest.raises(
        InputError, match="4 slots measure 12 of each user's 30 unknowns, so least squares needs about 9"
    ):
        LeastSquares()(Pilots(4).sound(truth, "ris"))


def write_file(name="sounding.npz", **changes):
    """As a user would: one codebook for all drops, a scalar noise and no version."""
    truth = Scenario().draw(3, 1)
    sounding = Pilots(32, power_dbm=40).sound(truth.replace(keys=torch.zeros(3)))
    fimtorch.save_case("clean.npz", sounding)
    arrays = {name: x for name, x in np.load("clean.npz").items() if name not in ("keys", "format_version")}
    arrays |= {name: arrays[name][0] for name in ("sounding_theta", "sounding_d")}
    arrays |= {"sounding_noise": arrays["sounding_noise"].flat[0]}
    arrays |= {name: change(arrays) for name, change in changes.items()}
    np.savez(name, **{name: x for name, x in arrays.items() if x is not None})
    return truth


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"sounding_d": lambda x: x["sounding_d"][1:]},
            r"sounding_d: found shape \[31, 30\], expected \[T=32, N\]",
        ),
        ({"sounding_theta": lambda x: x["sounding_theta"][:, 1:]}, "sounding_theta: found shape .*N=30"),
        ({"sounded": lambda x: x["sounded"][1:]}, "found shape .*B="),
        ({"sounding_theta": lambda x: np.angle(x["sounding_theta"])}, "sounding_theta: .* modulus 1"),
        ({"sounding_d": lambda x: 10 * x["sounding_d"]}, "sounding_d: .* wavelengths"),
        ({"sounding_noise": lambda x: -106.0}, "sounding_noise: .* not in dB"),
        ({"sounding_noise": lambda x: None}, "missing sounding_noise, expected in a sounding file"),
        ({"sounded": lambda x: x["sounded"] * np.nan}, "sounded: found .*nan"),
        ({"direct": lambda x: x["sounded"][:, 0]}, "found direct beside soundings"),
        (
            {name: lambda x, name=name: x[name][[0] * 32] for name in ("sounding_theta", "sounding_d")},
            "one setting",
        ),
    ],
)
@pytest.mark.sweep
def test_a_faulty_file_is_named(changes, message):
    write_file(**changes)
    with pytest.raises(InputError, match=message):
        solve(configure("solve", "channels=sounding.npz"))
    assert not Path("out").exists()


def test_a_files_rates_are_called_estimates(capsys):
    truth = write_file()
    solve(
        configure(
            "solve",
            "channels=sounding.npz",
            "solver=joint",
            "robust=true",
            "schemes=[fim]",
            "pilots.coherence=512",
        )
    )
    assert "estimated WSR" in capsys.readouterr().out
    row, found = (
        json.loads(Path("out/summary.json").read_text())["schemes"]["fim"],
        fimtorch.load_solution("out/fim.npz"),
    )
    assert row["estimated"]
    assert row["net_rate"] == pytest.approx((1 - 32 * 4 / 512) * row["mean"])
    assert truth.wsr(found.W, found.theta, found.d).mean() > 0.97 * Joint()(truth).wsr.mean()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "make",
    [small, lambda: as_matrices(small()), lambda: fimtorch.Transmit().draw(2), lambda: small(user_antennas=2),
     lambda: small().replace(channel=fimtorch.MatrixChannel(direct=small().channel.direct), theta0=None)],
)  # fmt: skip
@pytest.mark.sweep
def test_a_sounding_file_holds_every_form(make, suffix):
    truth = make()
    sounding = Pilots(16, power_dbm=60).sound(truth)
    fimtorch.save_case(f"file.{suffix}", sounding)
    estimator = Sparse() if truth.channel.can_morph else LeastSquares()
    estimate = estimator(fimtorch.load_case(f"file.{suffix}"))
    assert nmse(estimate, estimator(sounding)).max() < 1e-20
    assert nmse(estimate, truth, sounding).max() < 1e-3


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("csi_error=0.1", "does not go with soundings"),
        ("pilots.shapes=17", "pilots.shapes: found 17"),
        ("pilots.coherence=0", "pilots.coherence: found 0"),
        ("robust=true", "takes its estimate as exact"),
        ("robust=true solver=learned", "what pilots leave open"),
        ("estimator=least_squares schemes=[fim]", "says nothing of other shapes"),
        ("estimator=least_squares scenario=transmit", "flat, reflecting surface"),
        ("+estimator._target_=test_pilots.SpyingEstimator solver=joint robust=true", "no method sample"),
    ],
)
def test_what_cannot_work_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        solve(configure("solve", "pilots.slots=16", "drops=2", *overrides.split()))
    assert not Path("out").exists()


def test_a_sounding_is_no_channel():
    sounding = Pilots(8).sound(small())
    for call in (Joint(), fimtorch.Learned(), SpyingSolver(), lambda x: x.channel(x.theta0)):
        with pytest.raises(InputError, match=r"fimtorch\.Sparse\(\)\(problem\)"):
            call(sounding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    ["objective=max_min", "objective=min_power", "constraints.min_rate=0.5", "objective=energy_efficiency",
     "scenario.user_antennas=2", "hardware.phase_bits=2 hardware.shape_levels=5", "hardware.max_slope=0.5",
     "scenario=transmit", "estimator=least_squares"],
)  # fmt: skip
def test_the_posterior_goes_with_other_features(overrides):
    words = [
        "solver=joint",
        "solver.outage=0.3",
        "solver.robust_steps=40",
        "drops=2",
        "scenario.ny=4",
        *overrides.split(),
    ]
    means = []
    for out, more in (("known", []), ("sounded", ["pilots.slots=64", "pilots.power_dbm=60", "robust=true"])):
        scheme = "ris" if "estimator" in overrides else "fim"
        with warnings.catch_warnings(action="ignore"):
            solve(configure("solve", *words, *more, f"schemes=[{scheme}]", f"out={out}"))
        means.append(json.loads(Path(out, "summary.json").read_text())["schemes"][scheme]["mean"])
    assert means[1] == pytest.approx(means[0], rel=0.12)


def test_a_study_solves_once_for_all_coherence_times_and_can_be_drawn_again():
    study = {
        "sweep": {"key": "pilots.coherence", "values": [32, 128]},
        "curves": ["fim"],
        "plot": ["net_rate", "nmse", "nmse_unsounded"],
    }
    rows = fimtorch.run_study(study, "drops=3", "solver=joint", "pilots.slots=16", out="out")
    mean = {(row["metric"], row["value"]): row["mean"] for row in rows}
    assert (mean["net_rate", 32], mean["net_rate", 128]) == (0, pytest.approx(mean["wsr", 128] / 2))
    truth = Scenario().draw(3)
    assert mean["nmse_unsounded_db", 32] == pytest.approx(
        10 * nmse(Sparse()(Pilots(16).sound(truth)), truth).mean().log10()
    )
    assert len(list(Path("out/pieces").rglob("*.npz"))) == 1
    Path("out/study.png").unlink()
    solve(configure("solve", "redraw=out/study.csv"))
    assert Path("out/study.png").exists()
    with Path("out/study.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["format_version"] == "4"


def test_the_network_from_soundings_starts_near_the_estimator_and_has_gradients():
    from fimtorch.learning.examples import Group
    from fimtorch.learning.models.sounded import FromSoundings

    truth, network = Scenario().draw(16, 1), FromSoundings()
    sounding = Pilots(64).sound(truth)
    found = fimtorch.Learned(network)(sounding, truth=truth)
    assert found.wsr.mean() > 0.93 * Joint()(Sparse()(sounding), truth=truth).wsr.mean()
    system = Group(sounding, truth, "fim").system(with_problem=True)
    system.true_value(network.train().predict(system).design).sum().backward()
    assert all(x[-1].weight.grad.abs().sum() > 0 for x in (network.prior, network.doubt, *network.trust))
    for call, message in ((lambda x: x(sounding), "truth: missing"), (lambda x: x(truth), "takes soundings")):
        with pytest.raises(InputError, match=message):
            call(fimtorch.Learned(network))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_training_from_soundings():
    train(configure("train", "model=sounded", "experiment=smoke", "pilots.slots=8", "data.cache=labels"))
    assert json.loads(Path("out/report.json").read_text())["solvers"].keys() >= {
        "network",
        "joint",
        "joint_robust",
    }
    write_file()
    solve(
        configure(
            "solve", "channels=sounding.npz", "solver=learned", "solver.checkpoint=out/best.ckpt", "out=used"
        )
    )
    assert json.loads(Path("used/summary.json").read_text())["schemes"]["fim"]["ratio_to_joint"] > 0.7


@pytest.mark.parametrize(("rows", "columns"), [(40, 24), (5, 9), (1, 1), (0, 3)])
def test_reflections_stay_orthonormal_on_ill_conditioned_matrices(rows, columns):
    plain = torch.randn(rows, columns, dtype=torch.complex128)
    left, sizes, right = torch.linalg.svd(plain, full_matrices=False)
    graded = left * torch.logspace(0, -18, len(sizes), dtype=torch.float64) @ right
    cases = [plain, graded, plain[:, :1].expand_as(plain), torch.ones_like(plain), 0 * plain]
    scale = torch.tensor([1, 1e-160, 1e160], dtype=torch.float64)[:, None, None, None]
    matrices = torch.stack(cases)
    eye = torch.eye(rows, dtype=plain.dtype).expand(3, len(cases), -1, -1)
    upper, adjoint = triangular.by_reflections(matrices * scale, eye)
    upper = upper / scale
    fewer = torch.eye(min(rows, columns), dtype=plain.dtype).expand(3, len(cases), -1, -1)
    torch.testing.assert_close(adjoint @ adjoint.mH, fewer, rtol=0, atol=1e-14)
    torch.testing.assert_close(adjoint.mH @ upper.triu(), matrices.expand(3, -1, -1, -1), rtol=0, atol=1e-13)


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.parametrize("kind", ["sparse", "parallel paths", "transmit", "nearly equal pilots"])
def test_an_estimate_by_reflections_is_that_by_lapack(kind, monkeypatch):
    truth = fimtorch.Transmit().draw(2) if kind == "transmit" else small(2)
    estimator, sounding = Sparse(), LOUD.sound(truth)
    if kind == "parallel paths":
        sounding = LOUD.sound(changed(truth, bs_angle=0 * truth.channel.bs_angle))
    if kind == "nearly equal pilots":
        theta = torch.exp(1e-4j * torch.randn(16, 6, dtype=torch.float64))
        estimator, sounding = LeastSquares(), Pilots(16, power_dbm=110).sound(truth, "ris", theta=theta)
    expected = estimator(sounding)
    monkeypatch.setattr(triangular, "by_lapack", triangular.by_reflections)
    monkeypatch.setattr(torch.linalg, "qr", None)
    assert nmse(estimator(sounding), expected, sounding).max() < 1e-14


def test_off_the_cpu_the_qr_takes_the_whole_batch_at_once_and_never_waits(monkeypatch):
    monkeypatch.setattr(torch.linalg, "qr", None)
    counts = set()
    for drops in (2, 2000):
        x = torch.empty(drops, 14, 3, dtype=torch.complex128, device="meta")
        with Counter() as counter:
            triangular.triangular(x, x)
        counts.add((counter.operations, counter.reads))
    ((operations, reads),) = counts
    assert (operations < 100, reads) == (True, 0)
