"""Scenes reach the exact optima that are known, keep their limits, and take what any problem takes."""

import numpy as np
import pytest
import torch
from helpers import Mixing
from scene_oracle import assert_true

import fimtorch
from benchmarks.scenes import ACTIVE, FIM, Links, families, two_cells
from examples.measured import Measured
from fimtorch import InputError, InputWarning, Joint, Scene

FAMILIES = families(3, seed=5)
STATION, USER = {"kind": "station", "power": 1.0}, {"kind": "user", "noise": 1.0, "served_by": ["b"]}
SMALL = {"ny": 3, "nz": 2}
STEADY = Joint(tolerance=1e-4)


def single_link(paths=3, direct=True, **surface):
    link = Links(4, 1)
    links = {("b", "s"): link(0, paths), ("s", "u"): link(0, paths)} | (
        {("b", "u"): link(0)} if direct else {}
    )
    return Scene.of({"b": STATION, "s": {"kind": "surface", "ny": 7} | surface, "u": USER}, links), links


def at_elements(link, end, d=0.0):
    """[B, ..., N]: a link to or from a line of 7 elements, which are all displaced by d."""
    way = link[end]
    phase = (
        way[:, None, None, :, 0] * np.reshape(d, (-1, 1, 1))
        + way[:, None, None, :, 1] * np.arange(7)[:, None] / 2
    )
    return (link["gain"][:, None, None] * np.exp(2j * np.pi * phase)).sum(3)


def amplitude(solution):
    return (2 ** solution.wsr.numpy() - 1) ** 0.5


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("iterations", [12, pytest.param(500, marks=pytest.mark.slow)])
def test_each_kind_of_scene_keeps_its_limits_and_gains_by_moving(name, iterations):
    scene, solver = FAMILIES[name], Joint(max_iterations=iterations)
    free, rigid = solver(scene), solver(scene, "rigid")
    assert_true(scene, free)
    assert_true(scene, rigid)
    assert not rigid.d.any()
    assert free.wsr.mean() >= rigid.wsr.mean() * (1.01 if scene.layout.movers else 1)


@pytest.mark.parametrize("surface", [{}, FIM, {"response": "star"}])
def test_one_link_through_phase_shifters(surface):
    scene, links = single_link(**surface)
    d = np.linspace(-1, 1, 2001) * ("moves" in surface)
    terms = abs(at_elements(links["b", "s"], "arrival", d) * at_elements(links["s", "u"], "departure", d))
    expected = abs(links["b", "u"]["gain"].sum(1)) + terms.max(1).sum(1)
    np.testing.assert_allclose(amplitude(STEADY(scene)), expected, rtol=0.01 if "moves" in surface else 1e-3)


@pytest.mark.parametrize("group", [1, 3, 7])
def test_one_link_through_a_connected_surface(group):
    scene, links = single_link(response="connected", group=group)
    g, h = at_elements(links["b", "s"], "arrival")[:, 0], at_elements(links["s", "u"], "departure")[:, 0]
    norms = [
        np.linalg.norm(g[:, n : n + group], axis=1) * np.linalg.norm(h[:, n : n + group], axis=1)
        for n in range(0, 7, group)
    ]
    np.testing.assert_allclose(
        amplitude(found := STEADY(scene)), abs(links["b", "u"]["gain"].sum(1)) + sum(norms), rtol=2e-3
    )
    assert_true(scene, found)


def test_two_surfaces_in_a_row():
    link, surface = Links(4, 2), {"kind": "surface"}
    links = {ends: link(3, 1) for ends in (("b", "s"), ("s", "t"), ("t", "u"))}
    scene = Scene.of({"u": USER, "t": surface | {"ny": 5}, "s": surface | SMALL, "b": STATION}, links)
    np.testing.assert_allclose(
        amplitude(STEADY(scene)), 30 * abs(np.prod([x["gain"][:, 0] for x in links.values()], 0)), rtol=1e-3
    )


@pytest.mark.parametrize(("power", "most"), [(50.0, 100.0), (1e6, 2.0)])
def test_an_active_surface_amplifies_as_far_as_its_limits_allow(power, most):
    scene, links = single_link(1, direct=False, response="active", power=power, noise=0.1, max_amplitude=most)
    g, h = (abs(x["gain"][:, 0]) ** 2 for x in links.values())
    gain = np.minimum(most**2, power / 7 / (g + 0.1))
    np.testing.assert_allclose(
        amplitude(STEADY(scene)) ** 2, 49 * gain * g * h / (1 + 0.7 * gain * h), rtol=2e-3
    )


@pytest.mark.parametrize("stations", [1, 2])
def test_a_mimo_link_fills_water(stations):
    """With a second station that reaches nobody, the scene takes the general search."""
    H = np.random.default_rng(0).normal(size=(3, 2, 4, 2)) @ [1, 1j]
    apertures = {name: STATION | {"ny": 4} for name in "bc"[:stations]}
    links = {(name, "u"): H * (name == "b") for name in apertures}
    scene = Scene.of(apertures | {"u": USER | {"ny": 2, "served_by": list(apertures)}}, links)
    gains = np.linalg.svd(H, compute_uv=False) ** 2
    shares = np.linspace(0, 1, 10001)[:, None]
    expected = (np.log2(1 + shares * gains[:, 0]) + np.log2(1 + (1 - shares) * gains[:, 1])).max(0)
    np.testing.assert_allclose(STEADY(scene).wsr, expected, rtol=1e-3)


def test_stations_that_serve_one_user_add_up_their_amplitudes():
    h = np.random.default_rng(1).normal(size=(2, 3, 1, 3, 2)) @ [1, 1j]
    stations = {"b": STATION | {"ny": 3}, "c": STATION | {"ny": 3, "power": 9.0}}
    scene = Scene.of(stations | {"u": USER | {"served_by": ["b", "c"]}}, {("b", "u"): h[0], ("c", "u"): h[1]})
    np.testing.assert_allclose(amplitude(STEADY(scene)), [1, 3] @ np.linalg.norm(h, axis=(2, 3)), rtol=1e-3)


@pytest.mark.parametrize(
    "freer",
    [
        {"s": {"response": "connected", "group": 3}},
        {"s": {"moves": "normal", "d_max": 0.01}},
        {"s": {"moves": "plane", "region": [1, 0.5], "min_distance": 0.5}},
        {"b0": {"moves": "normal", "d_max": 0.01}},
        {"u1": {"moves": "plane", "region": [0.1, 0.1], "min_distance": 0}},
    ],
)
@pytest.mark.parametrize("objective", [fimtorch.SumRate(), fimtorch.MaxMin()])
@pytest.mark.sweep
def test_more_freedom_never_lowers_the_mean(freer, objective):
    scene = two_cells(Links(4, 3), {"s": SMALL}).replace(objective=objective)
    solver = Joint(max_iterations=60)
    assert solver(scene.with_apertures(**freer)).value.mean() >= solver(scene).value.mean() * (1 - 1e-4)


def test_a_plain_scene_takes_the_kernels_and_every_solver():
    link = Links(4, 4)
    scene = two_cells(
        link, {"s": SMALL | FIM, "rigid": SMALL, "t": SMALL | FIM | {"d_max": 0.3, "spacing": 0.8}}
    )
    scene = scene.with_apertures(b0={"ny": 3}, u0={"served_by": ["b1"]})
    assert Joint().engine_for(scene) == "compiled"
    for solver in (Joint(), fimtorch.BCD(), fimtorch.Learned()):
        assert_true(scene, solver(scene))
    with pytest.raises(InputError, match="use solver=joint"):
        fimtorch.BCD()(scene.with_apertures(s={"response": "star"}))


class Sag(fimtorch.Constraint):
    def slack(self, x):
        return 0.1 - x.parts["b0__positions"][..., 0].abs()


class Thrifty(fimtorch.Objective):
    def of(self, x):
        return x.wsr - 1e3 * x.power[:, 1] - x.data["price"] * x.amplified[:, 0]


def test_an_objective_and_a_constraint_of_ones_own():
    scene = two_cells(Links(2, 6), {"s": SMALL | ACTIVE}, station=FIM)
    scene = scene.replace(objective=Thrifty(), constraints=[Sag()], data={"price": np.array([0, 1e6])})
    found = Joint(max_iterations=100)(scene)
    x = scene.receive(found.W, found.theta, found.d)
    assert found.feasible.all()
    assert x.parts["b0__positions"][..., 0].abs().max() <= 0.1 < x.parts["b1__positions"][..., 0].abs().max()
    assert x.power[:, 1].max() < 0.02
    assert x.amplified[1, 0] < 1e-4 < x.amplified[0, 0]


@pytest.mark.parametrize(
    "scene",
    [
        FAMILIES["One FIM"][:2].with_apertures(s=SMALL),
        FAMILIES["A FIM in a cell-free network"][:2].with_apertures(s=SMALL),
        single_link(response="active", power=12.0, noise=0.1, max_amplitude=1.5)[0],
    ],
    ids=["one FIM", "cell-free", "active"],
)
def test_the_value_has_the_gradient_of_the_optimum(scene):
    """The active surface has one user, so that no step of the difference leads to another optimum."""
    solver, best = Joint(tolerance=1e-6, precision="double"), Joint(tolerance=1e-6)(scene)

    def value(scale):
        gains = {key: x * scale for key, x in scene.channel.arrays().items() if key.endswith("__s__gain")}
        return solver(
            scene.replace(channel=scene.channel.replace(**gains), power=scene.power * scale), start=best
        ).wsr.sum()

    if scene.layout.amplifiers:  # the budget binds, and so does the largest amplitude of some elements
        binds = scene.receive(best.W, best.theta, best.d).amplified[:, 0] > 11.99
        assert 0 < (best.theta[binds].abs() > 1.499).float().mean() < 1
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    value(scale).backward()
    assert scale.grad.item() == pytest.approx((value(1.03) - value(0.97)).item() / 0.06, rel=0.03)


def test_a_warm_start_and_more_starts_never_lose():
    scene, quick = FAMILIES["One FIM that feeds another"], Joint(max_iterations=20)
    first = quick(scene, history=True)
    torch.testing.assert_close(first.history[:, -1], first.wsr)
    assert (quick(scene, start=first).wsr >= first.wsr - 1e-9).all()
    assert (Joint(max_iterations=20, starts=3)(scene).wsr >= first.wsr).all()


@pytest.mark.parametrize(
    "name", ["An active FIM", "A surface connected in groups of 5", "A surface of movable elements"]
)
def test_a_solver_of_ones_own(name):
    class Gradient(fimtorch.Solver):
        def design(self, problem, scheme):
            theta, d = fimtorch.start_surface(problem, scheme)
            x = [a.clone().requires_grad_() for a in (fimtorch.zero_forcing(problem, theta, d), theta, d)]
            adam = torch.optim.Adam(x, 0.01 * self.pace)
            for _ in range(10):
                adam.zero_grad()
                (-problem.wsr(*fimtorch.project(problem, *x, scheme)).sum()).backward()
                adam.step()
            return fimtorch.project(problem, *x, scheme)

    class Loud(fimtorch.Solver):
        def design(self, problem, scheme):
            theta, d = fimtorch.start_surface(problem, scheme)
            return 2 * fimtorch.maximum_ratio(problem, theta, d), theta, d

    scene, idle, working = FAMILIES[name], Gradient(), Gradient()
    idle.pace, working.pace = 0, 1
    assert_true(scene, found := working(scene))
    assert found.wsr.mean() > idle(scene).wsr.mean()
    with pytest.raises(InputError, match="no more than its budget"):
        Loud()(scene)


def test_a_response_and_a_movement_of_ones_own():
    class Rail(fimtorch.Movement):
        axes = (0, 2)

        def bounds(self, rest):
            return -0.2, 0.2

    ideal = two_cells(Links(3, 7), {"s": SMALL | FIM}, direct_db=125)
    unaware = Joint()(ideal)
    for keys in {"response": Measured}, {"response": Mixing, "strength": 0.3}:
        own = ideal.with_apertures(s=keys)
        assert (Joint()(own).wsr > 1.01 * own.wsr(unaware.W, unaware.theta, unaware.d)).all()

    found = Joint()(ideal.with_apertures(b0={"moves": Rail}))
    moves = found.parts["b0__positions"] - unaware.parts["b0__positions"]
    assert moves.abs().amax((0, 1)).tolist() == pytest.approx([0.2, 0, 0.2])
    assert found.wsr.mean() > unaware.wsr.mean()


@pytest.mark.parametrize(
    ("apertures", "links", "message"),
    [
        ({}, {("s", "s"): np.ones((4, 7, 7))}, "the loop s to s"),
        ({}, {("s", "v"): np.ones((4, 1, 7))}, "link s to v: its sink"),
        ({}, {("u", "s"): np.ones((4, 7, 1))}, "link u to s: its source"),
        (
            {},
            {("b", "s"): np.ones((4, 1, 7))},
            r"link b to s: matrix: found shape \[4, 1, 7\], expected \[4, 7, 1\]",
        ),
        ({}, {("b", "u"): {"gain": np.ones((4, 1))}}, "link b to u: found gain, expected"),
        (
            {},
            {
                ("b", "u"): {"gain": np.ones((4, 1))}
                | dict.fromkeys(("departure", "arrival"), np.ones((4, 1, 3)))
            },
            "link b to u: the length of its departure",
        ),
        ({"u": USER | {"served_by": ["s"]}}, {}, "aperture u: served_by: found 's'"),
        (
            {"u": USER | {"noise": -80}},
            {},
            "aperture u: noise: found -80, expected a positive number, in watts",
        ),
        ({"b": {"kind": "station"}}, {}, "aperture b: power: missing"),
        ({"b": STATION | {"d_max": 1}}, {}, "aperture b: d_max: unknown key"),
        ({"b": STATION | {"moves": "normal"}}, {}, "aperture b: d_max: missing"),
        (
            {"b": STATION | {"ny": 4, "moves": "plane", "region": [1, 1], "min_distance": 0.5}},
            {},
            "aperture b: .* cannot fit the region",
        ),
        (
            {"b": STATION | {"ny": 2, "moves": "plane", "region": [1, 1], "min_distance": 2}},
            {},
            "aperture b: min_distance",
        ),
        (
            {"s": {"kind": "surface", "ny": 7, "response": "mirror"}},
            {},
            "aperture s: response: found 'mirror'",
        ),
        (
            {"s": {"kind": "surface", "ny": 10**4, "response": "connected", "group": 10**4}},
            {},
            "aperture s: the numbers",
        ),
    ],
)
def test_a_malformed_scene_names_its_fault(apertures, links, message):
    usual = {"b": STATION, "s": {"kind": "surface", "ny": 7}, "u": USER}
    with pytest.raises(InputError, match=message):
        Scene.of(usual | apertures, single_link()[1] | links)


def test_what_has_no_effect_or_no_method_is_named():
    with pytest.warns(InputWarning, match="is a matrix, so it does not change as b moves"):
        scene = Scene.of({"b": STATION | FIM, "u": USER}, {("b", "u"): np.ones((1, 1, 1))})
    with pytest.warns(InputWarning, match="hardware.phase_bits: applies to no aperture"):
        Joint().plan(scene.replace(hardware=fimtorch.Hardware(2)))
    with pytest.raises(InputError, match="needs channels in path form"):
        Joint()(scene, robust=fimtorch.CsiError(angle_deg=1))
    with pytest.raises(InputError, match="phase_bits: has no meaning"):
        Joint()(single_link(response="connected", group=2, phase_bits=1)[0])


def test_cells_and_the_scene_that_restates_them_have_one_feasible_set_and_the_same_textbook_beams():
    hardware = fimtorch.Hardware(phase_bits=2, shape_levels=5, max_slope=1.0)
    fields = {"ny": 4, "nz": 2, "rician_db": float("inf"), "blockage": 0}
    cells = fimtorch.Geometric(**fields).draw(3).replace(hardware=hardware)
    scene = fimtorch.SceneScenario(**fields).draw(3).replace(hardware=hardware)
    theta, d = torch.randn(3, 8, dtype=torch.cdouble), torch.randn(3, 8, dtype=torch.double)
    surfaces = [fimtorch.project(x, fimtorch.maximum_ratio(x, theta), theta, d)[1:] for x in (cells, scene)]
    torch.testing.assert_close(*surfaces)
    for beams in (fimtorch.maximum_ratio, fimtorch.zero_forcing):
        rates = [x.rates(beams(x, *surfaces[0]), *surfaces[0]).flatten(1) for x in (cells, scene)]
        torch.testing.assert_close(*rates)
