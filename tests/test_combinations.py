"""Random combinations of settings: each keeps every limit and reports its true value, or must be refused.

FIMTORCH_COMBINATIONS=500 tries that many, and FIMTORCH_FIRST_COMBINATION moves on to others.
"""

import os
from dataclasses import replace

import numpy as np
import oracle
import pytest
import torch
from helpers import as_matrices, changed
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import FIM, Links
from examples.own.energy_efficiency import EnergyEfficiency
from fimtorch import CsiError, Hardware, InputError, Joint, Scenario, Stop
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.schemes import ALL_SCHEMES, flat_scheme, schemes_for

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
FIRST = int(os.environ.get("FIMTORCH_FIRST_COMBINATION", 0))
COUNT = int(os.environ.get("FIMTORCH_COMBINATIONS", 30))
ONCE_FAILED = (198, 288)  # the robust network under a constraint; robust on 1 bit
OBJECTIVES = {
    "sum_rate": (fimtorch.SumRate(), lambda r, w, p: (w * r).sum()),
    "fair": (fimtorch.ProportionalFair(), lambda r, w, p: np.prod(r ** (w / w.sum()))),
    "max_min": (fimtorch.MaxMin(), lambda r, w, p: r.min()),
    "min_power": (
        fimtorch.MinPower(3),
        lambda r, w, p: p if r.min() > 0.9999 * np.log2(1 + 10**0.3) else np.inf,
    ),
    "own": (EnergyEfficiency(), lambda r, w, p: (w * r).sum() / (0.5 + p / 0.4)),
}


def combination(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    name, d_max = pick("paper", "paper_fitted", "geometric", "transmit"), pick(0.02, 0.3, 1.0, 1.0)
    sizes = {"ny": pick(2, 3)} if name == "transmit" else {"ny": pick(3, 7), "antennas": pick(1, 2, 4, 4)}
    scenario = Scenario.named(
        name, **sizes, nz=2, users=pick(1, 2), d_max=d_max, power_dbm=pick(10, 30, 30, 55)
    )
    truth, reflects = scenario.draw(4, seed), name != "transmit"
    others = [as_matrices(truth), changed(truth, direct=0 * truth.channel.direct)] if reflects else []
    truth = pick(*[truth] * 4, changed(truth, movable=rng.random(truth.theta0.shape) > 0.2), *others)
    bits = pick(None, None, None, 1, 3) if reflects else None
    hardware = Hardware(bits, pick(None, None, None, 2, 3, 8, 9), pick(None, None, None, 0, 0.5))
    objective = pick(*["sum_rate"] * 5, *OBJECTIVES)
    truth = truth.replace(hardware=hardware, objective=OBJECTIVES[objective][0])
    truth = wider(truth, seed)
    error = pick(*[CsiError()] * 4, CsiError(0.01), CsiError(0.1), CsiError(0, 3, 0.05))
    solver = pick(
        *[Joint(robust_steps=40, outage=0.3)] * 5,
        Joint(starts=2, robust_steps=40, outage=0.3),
        fimtorch.BCD(),
        fimtorch.Learned(),
    )
    scheme = pick(*[schemes_for(truth)[0]] * 4, *schemes_for(truth))
    return truth, objective, error, pick(None, error), solver, scheme


def wider(truth, seed):
    """Roles and constraints, for every third seed."""
    rng, (cells, users) = np.random.default_rng([seed, 1]), truth.role.shape
    if seed % 3 or seed == 288:
        return truth
    limit = 10 * np.log10(truth.power.min().item() / truth.sizes["M"]) + 31
    constraints = [[fimtorch.MinRate(0.3)], [fimtorch.AntennaPower(limit)]][rng.integers(2)]
    role = [[0] * (users - 1) + [int(rng.integers(3)) * (users > 1)]] * cells
    return truth.replace(constraints=constraints, role=role)


def refusal_of(truth, error, robust, solver, scheme):
    """What the manual says is refused, as a pattern of the message. None if it must be solved."""
    hardware, channel = truth.hardware, truth.channel
    if error.angle_deg and not channel.can_morph:
        return "needs channels in path form"
    if hardware.max_slope is not None and hardware.shape_levels and ALL_SCHEMES[scheme].shape != "flat":
        nearest = channel.d_max / (hardware.shape_levels - 1) * (hardware.shape_levels % 2 == 0)  # to 0
        if channel.movable is not None and nearest > hardware.max_slope / 2:
            return "near a pinned element"
    if isinstance(solver, Joint):
        return None
    takes_objective = isinstance(solver, fimtorch.Learned) and truth.objective.budgeted and not robust
    if truth.constraints or not (truth.objective.is_sum_rate or takes_objective):
        return "use joint"
    if isinstance(solver, fimtorch.BCD):
        return "takes its estimate as exact" if robust else None
    beyond_the_network = robust and (robust.gain_nmse or channel.transmits)
    return "use joint" if truth.user_antennas > 1 or beyond_the_network else None


def plan_unless_refused(truth, error, robust, solver, scheme, **options):
    def plan():
        return solver.plan(error.estimate(truth), scheme, truth=truth, robust=robust, **options)

    if (refusal := refusal_of(truth, error, robust, solver, scheme)) is None:
        return plan()
    with pytest.raises(InputError, match=refusal):
        plan()
    return None


def together(seed):
    """A combination with groups or user antennas. Most are for `joint`, which takes them all."""
    rng = np.random.default_rng([seed, 2])
    drawn, _, error, robust, solver, scheme = combination(seed)
    fields = [{"subcarriers": 2, "bandwidth_mhz": 9}, {"moments": 2, "predicted": bool(rng.integers(2))}, {}]
    fields = fields[seed % 3]
    fields["user_antennas"] = 2 if not fields or rng.random() < 0.3 else 1
    name = "transmit" if drawn.channel.transmits else ("paper", "geometric")[rng.integers(2)]
    truth = Scenario.named(name, ny=3, nz=2, users=drawn.sizes["K"], **fields).draw(2, seed)
    truth = truth.replace(hardware=drawn.hardware, objective=drawn.objective, constraints=drawn.constraints)
    if seed % 4 and truth.groups:
        solver = solver if isinstance(solver, Joint) else Joint(robust_steps=40, outage=0.3)
    return truth, error, robust, solver, scheme


TOGETHER = sorted({*range(FIRST, FIRST + COUNT * 2 // 3), 21})  # 21: flat wins for one member


@pytest.mark.slow
def test_most_combinations_are_solved_rather_than_refused():
    def is_planned(truth, error, robust, solver, scheme):
        try:
            solver.plan(error.estimate(truth), scheme, truth=truth, robust=robust)
        except InputError:
            return False
        return True

    solved = [x[0] for x in map(together, range(20)) if is_planned(*x)]
    assert sum(bool(x.groups) for x in solved) >= 10
    assert sum(x.user_antennas > 1 for x in solved) >= 5
    assert sum(is_planned(x[0], *x[2:]) for x in map(combination, range(30))) >= 20


@pytest.mark.parametrize("seed", TOGETHER)
@pytest.mark.sweep
def test_a_random_combination_with_groups_or_antennas(seed):
    truth, *_, scheme = call = together(seed)
    if (plan := plan_unless_refused(*call, history=True)) is None:
        return
    found = plan.run()
    assert_keeps_the_limits(truth, scheme, replace(found, W=truth.by_stream(found.W)))
    FeasibleSet.of(truth, scheme).check_shared("", found.theta, found.d)
    design = found.W, found.theta, found.d
    torch.testing.assert_close(found.rates, truth.rates(*design), rtol=1e-6, atol=1e-8)
    torch.testing.assert_close(
        found.value[found.feasible], truth.value(*design)[found.feasible], rtol=1e-5, atol=1e-8
    )
    assert truth.is_feasible(*design)[found.feasible].all()
    assert torch.equal(found.feasible, found.stop < Stop.MISSED_ON_TRUTH)


def assert_scored_on(truth, found):
    """By the oracle, and with the surface shared as the groups ask."""
    assert_keeps_the_limits(truth, "fim", found)
    for drop in range(len(truth)):
        rates = oracle.rates(truth, drop, *(x[drop].numpy() for x in (found.W, found.theta, found.d)))
        np.testing.assert_allclose(found.rates[drop], rates, rtol=1e-6, atol=1e-9)
    d = found.d.unflatten(0, (-1, truth.groups.size))
    assert (d == d[:, :1]).all()


@pytest.mark.slow
def test_subcarriers_with_robust():
    truth, error = Scenario(subcarriers=4, bandwidth_mhz=10).draw(4), CsiError(0.01)
    plain, robust = (Joint()(error.estimate(truth), truth=truth, robust=x) for x in (None, error))
    assert_scored_on(truth, robust)
    assert (robust.theta.view(4, 4, -1) == robust.theta[::4, None]).all()
    assert robust.wsr.mean() > 1.1 * plain.wsr.mean()


@pytest.mark.parametrize("predicted", [False, True])
def test_subcarriers_with_moving_users(predicted):
    fields = {"subcarriers": 2, "bandwidth_mhz": 10, "moments": 3, "speed_mps": 1, "predicted": predicted}
    truth = Scenario(ny=4, **fields).draw(3)
    found = Joint()(truth)
    assert_scored_on(truth, found)
    theta = found.theta.view(3, 3, 2, -1)  # drop, moment, subcarrier
    assert (theta == theta[:, :, :1]).all()
    assert (theta != theta[:, :1]).any()


def test_pilots_with_moving_users():
    truth = Scenario(ny=4, moments=3, speed_mps=0.1).draw(3)
    estimate = fimtorch.Sparse()(fimtorch.Pilots(32, power_dbm=40).sound(truth))
    found = Joint()(estimate, truth=truth)
    assert_scored_on(truth, found)
    assert found.wsr.mean() > 0.9 * Joint()(truth).wsr.mean()
    study = {"set": {"solver": "joint", "scenario.ny": 4, "scenario.moments": 3, "pilots.slots": 16}}
    rows = fimtorch.run_study(study | {"curves": ["fim"], "plot": ["wsr"]}, "drops=2", out="out")
    assert {"nmse_db", "wsr"} < {row["metric"] for row in rows}


def assert_keeps_the_limits(problem, scheme, found):
    W, theta, d = (x.numpy() for x in (found.W, found.theta, found.d))
    channel, hardware, free = problem.channel, problem.hardware, ALL_SCHEMES[scheme]
    if problem.objective.budgeted:
        assert ((abs(W) ** 2).sum((2, 3)) <= problem.power.numpy() * (1 + 1e-9)).all()
    np.testing.assert_allclose(abs(theta), float(scheme != "none"), atol=1e-9)
    if hardware.phase_bits and scheme != "none":
        np.testing.assert_allclose(theta ** (2**hardware.phase_bits), 1, atol=1e-5)
    movable = np.ones(d.shape, bool) if channel.movable is None else channel.movable.numpy()
    assert (abs(d) <= channel.d_max * movable * (free.shape != "flat")).all()
    if not d.any() and (free.shape == "flat" or not channel.can_morph):
        return
    if hardware.shape_levels:
        levels = np.linspace(-channel.d_max, channel.d_max, hardware.shape_levels)
        assert abs(d[movable][:, None] - levels).min(1).max() < 1e-6
    if hardware.max_slope is not None:
        sheets = d.reshape(-1, channel.nz, channel.ny)
        assert max(abs(np.diff(sheets, axis=axis)).max() for axis in (1, 2)) <= hardware.max_slope / 2 + 1e-6


@pytest.mark.parametrize("seed", sorted({*range(FIRST, FIRST + COUNT), *ONCE_FAILED}))
@pytest.mark.sweep
def test_a_random_combination(seed):
    truth, objective, error, robust, solver, scheme = combination(seed)
    if (plan := plan_unless_refused(truth, error, robust, solver, scheme)) is None:
        return
    found, seen = plan.run(), error.estimate(truth)
    assert_keeps_the_limits(truth, scheme, found)
    for drop in range(len(truth)):
        W, theta, d = (x[drop].numpy() for x in (found.W, found.theta, found.d))
        users, weights = truth.role.numpy() == 0, truth.weights[drop].numpy()
        rates = oracle.rates(truth, drop, W, theta, d) * users
        for x in truth.constraints if found.feasible[drop] else ():
            if isinstance(x, fimtorch.MinRate):
                assert rates[users].min() >= x.rate
            else:
                assert (abs(W) ** 2).sum(1).max() <= 10 ** (x.dbm / 10 - 3)
        np.testing.assert_allclose(found.rates[drop], rates, rtol=1e-6, atol=1e-9)
        assert found.wsr[drop] == pytest.approx((weights * rates).sum(), rel=1e-6, abs=1e-9)
        expected = OBJECTIVES[objective][1](rates[users], weights[users], (abs(W) ** 2).sum())
        expected = expected if found.feasible[drop] or objective != "min_power" else np.inf
        assert found.value[drop].item() == pytest.approx(expected, rel=1e-5, abs=1e-9)
    assert torch.equal(found.feasible, found.stop < Stop.MISSED_ON_TRUTH)

    if isinstance(solver, Joint) and scheme == "fim" and (truth.hardware.shape_levels or 1) % 2:
        # What it optimises: the objective on the estimate, or its mean over the possible channels.
        plans = (solver.plan(seen, name, robust=robust) for name in ("fim", flat_scheme(seen)))
        fim, flat = (x.stages(x.task).merit for x in plans)
        both = flat.isfinite()
        assert fim[both].isfinite().all()
        assert fim[both].sum() >= flat[both].sum() - 1e-3 * flat[both].sum().abs()


def random_scene(seed):
    rng, link = np.random.default_rng(seed), Links(2, seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def moves():
        plane = {"moves": "plane", "region": [2, 1.5], "min_distance": 0.4}
        return pick(
            {},
            {},
            plane,
            FIM,
            FIM | {"d_max": 0.4, **pick({"shape_levels": 3}, {"shape_levels": 4}, {"max_slope": 0.3})},
        )

    def response():
        bits = pick({}, {}, {"phase_bits": 1}, {"phase_bits": 3})
        active = {"response": "active", "power": 0.5, "noise": 1e-3, "max_amplitude": 3.0}
        return pick(
            bits, bits, active | bits, {"response": "star"} | bits, {"response": "connected", "group": 4}
        )

    stations = {
        f"b{b}": {"kind": "station", "power": 1.0} | {"ny": pick(1, 2, 3)} | moves()
        for b in range(pick(1, 2))
    }
    surfaces = {
        f"s{s}": {"kind": "surface", "ny": 3, "nz": 2} | moves() | response() for s in range(pick(0, 1, 1, 2))
    }
    users = {
        f"u{u}": {
            "kind": "user",
            "ny": pick(1, 1, 2),
            "noise": pick(1e-2, 1e-2, 1e-6),
            "served_by": pick(list(stations), [pick(*stations)]),
        }
        | pick({}, moves())
        for u in range(pick(1, 2, 3))
    }
    links = {
        (b, x): link(10, 3)
        for b in stations
        for x in (*surfaces, *users)
        if x in surfaces or not surfaces or rng.random() < 0.7
    }
    links |= {
        (s, x): link(15)
        for s in surfaces
        for x in (*users, *surfaces)
        if x in users or (x < s and rng.random() < 0.6)
    }
    for x in links.values():
        x["departure"][..., 0] *= rng.choice([-1, 1], x["gain"].shape)
    objective = pick(
        *[fimtorch.SumRate()] * 3,
        fimtorch.MaxMin(),
        fimtorch.ProportionalFair(),
        fimtorch.EnergyEfficiency(),
        fimtorch.MinPower(-6),
    )
    groups = pick(
        None,
        None,
        None,
        2,
        fimtorch.Groups(2, share_theta=False),
        fimtorch.Groups(2, pooled=objective.budgeted),
    )
    constraints = pick([], [], [], [fimtorch.MinRate(0.05)], [fimtorch.AntennaPower(27)])
    scene = fimtorch.Scene.of(
        stations | surfaces | users, links, objective=objective, constraints=constraints, groups=groups
    )
    return scene, pick("fim", "fim", "fim", "ris", "none")


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT // 2))
@pytest.mark.sweep
def test_a_random_scene(seed):
    scene, scheme = random_scene(seed)
    found = Joint(max_iterations=20)(scene, scheme)
    assert_true(scene, found, surfaces=scheme != "none")
    FeasibleSet.of(scene, scheme).check_shared("", found.theta, found.d)
    design = found.W, found.theta, found.d
    torch.testing.assert_close(
        found.value[found.feasible], scene.value(*design)[found.feasible], rtol=1e-5, atol=1e-8
    )
    assert torch.equal(scene.is_feasible(*design), found.feasible)


def with_shared_arrays(scene, seed):
    """A random scene with a further user on the first one's array, or a station without a precoder."""
    keys = scene.layout.keys()
    for name, x in keys.items():
        served = [u.get("ny", 1) for u in keys.values() if name in u.get("served_by", ())]
        x |= {"precoder": False} if x["kind"] == "station" and sum(served) <= x["ny"] and seed % 2 else {}
    if not any("precoder" in x for x in keys.values()):
        keys["twin"] = {"kind": "user", "antennas_of": "u0", "served_by": ["b0"]}
    levels = {"station": {"power": 1}, "user": {"noise": 0.01}, "surface": {}}
    links = {name: x for name, x in scene.channel.arrays().items() if name != "direct"}
    criteria = {"objective": scene.objective, "constraints": scene.constraints, "groups": scene.groups}
    return fimtorch.Scene.of({name: x | levels[x["kind"]] for name, x in keys.items()}, links, **criteria)


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT // 2))
@pytest.mark.sweep
def test_a_random_scene_under_a_csi_error(seed):
    scene, scheme = random_scene(seed + 1000)
    scene = with_shared_arrays(scene, seed) if seed % 3 else scene
    scene = with_physics(scene, seed) if seed % 4 == 3 and "twin" not in scene.layout.apertures else scene
    scene = scene.replace(groups=replace(scene.groups, pooled=False), theta0=scene.theta0)
    reflects_or_moves = bool(scene.layout.surfaces or scene.layout.movers)
    error = CsiError(0.01, *(2, 0.02) * (reflects_or_moves and seed % 2))
    solver = Joint(max_iterations=10, outage=0.3, engine="auto" if seed % 3 else "torch")
    found = solver(error.estimate(scene), scheme, truth=scene, robust=error if seed % 5 else None)
    assert_true(scene, found, surfaces=scheme != "none")
    FeasibleSet.of(scene, scheme).check_shared("", found.theta, found.d)
    assert scene.is_feasible(found.W, found.theta, found.d)[found.feasible].all()


def physical(seed):
    """A combination on a scenario with one, two or all of coupling, spherical waves and squint."""
    rng = np.random.default_rng([seed, 3])
    drawn, _, error, robust, _, scheme = combination(seed)
    name = "transmit" if drawn.channel.transmits else ("paper", "geometric")[rng.integers(2)]
    coupling = {"coupling": ("dipole", "isotropic")[rng.integers(2)], "efficiency": 0.9, "spacing": 0.4}
    coupling["structural"] = name == "transmit" or bool(rng.integers(2))
    effects = (
        coupling,
        {"near_field": True, "scatterer_m": [0.2, 0.5]},
        {"squint": True, "subcarriers": 2, "bandwidth_mhz": 700},
    )
    fields = {key: x for bit, some in enumerate(effects) if ~(seed % 7) >> bit & 1 for key, x in some.items()}
    truth = Scenario.named(name, ny=3, nz=2, users=drawn.sizes["K"], **fields).draw(2, seed)
    criteria = {"objective": drawn.objective, "constraints": drawn.constraints, "role": drawn.roles}
    return truth.replace(hardware=drawn.hardware, **criteria), error, robust, scheme


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT // 2))
@pytest.mark.sweep
def test_a_random_combination_with_physics(seed):
    truth, error, robust, scheme = physical(seed)
    assert truth.channel.physics
    solver = Joint(max_iterations=10, robust_steps=10, outage=0.3)
    found = solver(error.estimate(truth), scheme, truth=truth, robust=robust)
    assert_keeps_the_limits(truth, scheme, found)
    FeasibleSet.of(truth, scheme).check_shared("", found.theta, found.d)
    design = found.W, found.theta, found.d
    for drop in range(len(truth)):
        rates = oracle.rates(truth, drop, *(x[drop].numpy() for x in design)) * (truth.role.numpy() == 0)
        np.testing.assert_allclose(found.rates[drop], rates, rtol=1e-6, atol=1e-9)
    assert truth.is_feasible(*design)[found.feasible].all()


def with_physics(scene, seed):
    """A random scene with coupling where it has a model, a band, ranges and lines of sight."""
    rng, drops = np.random.default_rng([seed, 4]), len(scene)
    arrays = {"frequency": rng.uniform(0.9, 1.1, drops)}
    for link in (name.removesuffix("gain") for name in scene.channel.arrays() if name.endswith("gain")):
        shape = getattr(scene.channel, f"{link}gain").shape
        for end in (end for end in ("departure", "arrival") if rng.random() < 0.5):
            arrays[f"{link}{end}_range"] = rng.choice([4, 9, np.inf], shape)
        if rng.random() < 0.3:
            arrays |= {f"{link}sight": np.full(drops, 0.1j), f"{link}offset": rng.uniform(3, 6, (drops, 3))}
    coupled = {
        name: {"coupling": str(rng.choice(["dipole", "isotropic"]))}
        for name, keys in scene.layout.keys().items()
        if keys.get("response") not in ("active", "star") and rng.random() < 0.6
    }
    return scene.replace(channel=scene.channel.replace(**arrays)).with_apertures(**coupled)


@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT // 3))
@pytest.mark.sweep
def test_a_random_scene_with_physics(seed):
    scene, scheme = random_scene(seed)
    scene = with_physics(scene, seed)
    found = Joint(max_iterations=10)(scene, scheme)
    assert_true(scene, found, surfaces=scheme != "none")
    assert torch.equal(scene.is_feasible(found.W, found.theta, found.d), found.feasible)
