"""What holds for each of coupling, spherical waves and squint, and for them with the other features."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import torch
from helpers import changed
from physics_helpers import DIPOLES, SIGHT, channel_of, difference, relay, some_shape

import fimtorch
from benchmarks.scenes import FIM
from fimtorch import Geometric, InputError, Joint, Scenario, SceneScenario, Transmit
from fimtorch.model.pattern import Pattern
from fimtorch.model.routes.terms import ElementTerms

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
PLAIN = {"ny": 3, "nz": 2, "subcarriers": 2, "bandwidth_mhz": 700}
EFFECTS = {
    "coupling": {"coupling": "dipole", "efficiency": 0.9},
    "near_field": {"near_field": True, "scatterer_m": [0.2, 0.4]},
    "squint": {"squint": True},
}
ALL = {key: x for keys in EFFECTS.values() for key, x in keys.items()}
RANGES = {"departure_range": [[3, np.inf], [5, 8]], "arrival_range": [[4, 6], [np.inf, 2]]}


def uplink(**fields):
    return SceneScenario(uplink=True, **fields)


@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit])
def test_cells_match_the_oracle(kind):
    problem = kind(**PLAIN | ALL, user_antennas=2, spacing=0.4).draw(1)
    assert problem.channel.physics == list(EFFECTS)
    for drop, design in enumerate(zip(problem.theta0.numpy(), some_shape(problem).numpy(), strict=True)):
        ours, theirs = channel_of(problem)[drop].numpy(), oracle.channel(problem, drop, *design)
        direct = problem.channel.direct[drop].numpy()
        assert difference(ours - direct, theirs - direct) < 1e-9


@pytest.mark.sweep("Scenario", "Geometric", "Transmit")
@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit, SceneScenario, uplink])
def test_a_seed_gives_the_same_drop_with_each_effect_at_its_faintest(kind):
    """The elements are far apart, the ends of all paths far away, and the band is narrow."""
    fields = PLAIN | {"bandwidth_mhz": 1e-3, "element_pattern": None, "user_antennas": 2, "moments": 2}
    if kind is not Transmit:
        fields["surface"] = (-1e6, 0, 0)
    fields |= {"stations": [[1e6, 2e5, 0]], "user_centres": [[0, 1e5, 1e5]], "direct_exponent": 2.2}
    apart = {"spacing": 100, "ny": 2, "nz": 1}
    faint = {
        "coupling": (apart, {"coupling": "isotropic", "structural": kind is Transmit}, 3e-3),
        "near_field": ({}, {"near_field": True, "scatterer_m": 1e5}, 1e-4),
        "squint": ({}, {"squint": True}, 1e-4),
    }
    for effect, (shared, own, error) in faint.items():
        plain, physical = (kind(**fields | shared | x).draw(2, seed=5) for x in ({}, own))
        assert physical.channel.physics == [effect]
        for name in ("theta0", "keys", "weights", "noise", "power"):
            assert getattr(physical, name).equal(getattr(plain, name))
        off = [x.channel(0 * x.theta0) for x in (physical, plain)]
        assert 0 < difference(channel_of(physical) - off[0], channel_of(plain) - off[1]) < error
        torch.testing.assert_close(*off, rtol=0, atol=1e-4 * off[1].abs().max().item())


@pytest.mark.sweep
@pytest.mark.parametrize("effect", [ALL, *EFFECTS.values()], ids=["all", *EFFECTS])
def test_cells_agree_with_the_scene_that_states_their_links(effect):
    cells = Geometric(**PLAIN | effect, stations=[[9, -9, 9]], user_centres=[[2, 1, 5]], users=1).draw(1)
    a = cells.channel.arrays()

    def ways(azimuth, elevation):
        return torch.stack(
            [azimuth.cos() * elevation.cos(), azimuth.sin() * elevation.cos(), elevation.sin()], -1
        )

    leaving = -ways(a["out_azimuth"], a["out_elevation"])[:, 0, 0]
    inward = {
        "gain": a["in_gain"][:, 0],
        "departure": -ways(a["bs_angle"], 0 * a["bs_angle"])[:, 0],
        "arrival": ways(a["in_azimuth"], a["in_elevation"])[:, 0],
    }
    outward = {"gain": a["out_gain"][:, 0, 0], "departure": leaving, "arrival": leaving}
    if "in_range" in a:
        inward |= {"departure_range": a["bs_range"][:, 0], "arrival_range": a["in_range"][:, 0]}
        outward |= {"departure_range": a["out_range"][:, 0, 0]}
    apertures = {
        "b": {"kind": "station", "ny": 4, "power": 1},
        "s": {"kind": "surface", "moves": "normal", **cells.channel.settings},
        "u": {"kind": "user", "noise": 1, "served_by": "b"},
    }
    links = {("b", "s"): inward, ("s", "u"): outward}
    scene = fimtorch.Scene.of(apertures, links, frequency=a.get("frequency"))
    assert difference(channel_of(scene, like=cells), channel_of(cells) - a["direct"]) < 1e-9


@pytest.mark.sweep
@pytest.mark.parametrize("effect", [ALL, {"near_field": True}], ids=["all", "near_field"])
def test_an_uplink_is_the_transposed_downlink(effect):
    fields = PLAIN | effect | {"stations": [[2, -1, 6]], "user_centres": [[1, 1, 5]], "users": 1}
    fields |= {"user_antennas": 2, "user_radius": 0.5, "apertures": {"user": DIPOLES}}
    down, up = (kind(**fields).draw(1) for kind in (SceneScenario, uplink))
    assert any(name.endswith("sight") for name in up.channel.arrays())
    assert difference(channel_of(up, like=down).mT, channel_of(down)) < 1e-9


def test_gradients_by_the_design_and_by_the_links():
    scene = relay(b=DIPOLES | FIM, s=DIPOLES, u=DIPOLES, inward=RANGES, outward=SIGHT, frequency=[0.9, 1.1])
    names = ("b__s__arrival_range", "s__u__offset", "frequency")

    def channel(theta, d, *arrays):
        return scene.channel.replace(**dict(zip(names, arrays, strict=True)))(theta, d)

    arrays = (getattr(scene.channel, name).clamp_max(50) for name in names)
    inputs = [x.clone().requires_grad_() for x in (scene.theta0, some_shape(scene), *arrays)]
    assert torch.autograd.gradcheck(channel, inputs, fast_mode=True)


TERMS = {
    "surface": ("s", {"s": DIPOLES}),
    "without structure": ("s", {"s": DIPOLES | {"structural": False}}),
    "station": ("b", {"b": DIPOLES | FIM, "s": DIPOLES}),
    "user": ("u", {"u": DIPOLES | FIM, "b": DIPOLES}),
    "ranges": ("s", {"inward": RANGES, "outward": RANGES}),
    "ranges at a station": ("b", {"b": FIM, "inward": RANGES, "direct": RANGES}),
    "ranges at a user": ("u", {"u": FIM, "outward": RANGES}),
    "pairs": ("s", {"inward": SIGHT, "outward": SIGHT}),
    "pairs at a station": ("b", {"b": FIM, "inward": SIGHT, "direct": SIGHT}),
    "pairs at a user": ("u", {"u": FIM, "outward": SIGHT, "direct": SIGHT}),
    "all": ("s", {"s": DIPOLES, "u": DIPOLES, "inward": RANGES, "outward": SIGHT, "frequency": [0.9, 1.1]}),
}


@pytest.mark.parametrize(("name", "keys"), TERMS.values(), ids=TERMS)
def test_an_elements_term_changes_as_the_channel_does_when_it_moves(name, keys):
    """That is exact for any move without coupling, and to first order with it."""
    scene = relay(**keys)
    aperture, theta, d = scene.layout.apertures[name], scene.theta0, some_shape(scene)
    weights = torch.randn_like(channel_of(scene)[:, 0, 0])
    step = 1e-5 if aperture.coupling else 0.4
    grid = torch.tensor([[step, 0, 0], [-step, 0, 0]], dtype=torch.float64)
    terms = ElementTerms(scene.channel.routes().displaced(d), theta, weights)
    turning, fixed = terms(aperture, d.new_zeros(2, aperture.elements, 3), grid)
    whole = turning[:, :, 0] + (0 if fixed is None else fixed)
    for n, move in enumerate(step * torch.eye(d.shape[1]).double()[scene.layout.in_d[name]]):
        change = (weights * (scene.channel(theta, d + move) - scene.channel(theta, d - move))[:, 0, 0]).sum(
            (1, 2)
        )
        assert difference(whole[:, 0, n] - whole[:, 1, n], change) < 1e-6


def test_a_coupled_elements_term_turns_with_its_phase():
    scene = relay(s=DIPOLES)
    theta, d, weights = scene.theta0, some_shape(scene), torch.randn_like(channel_of(scene)[:, 0, 0])
    terms = ElementTerms(scene.channel.routes().displaced(d), theta, weights)
    turning = terms(scene.layout.apertures["s"], d.new_zeros(2, 6, 3), d.new_zeros(1, 3)).turning[:, 0, 0]
    turn = torch.zeros_like(d, requires_grad=True)
    value = (weights * scene.channel(theta * torch.exp(1j * turn), d)[:, 0, 0]).real.sum()
    assert difference(-turning.imag, torch.autograd.grad(value, turn)[0]) < 1e-9


@pytest.mark.sweep("Scenario-coupling", "Transmit-squint")
@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit, SceneScenario])
def test_a_design_is_scored_on_a_truth_with_other_physics(kind, effect):
    plain, physical = (kind(**PLAIN | x).draw(1) for x in ({}, EFFECTS[effect]))
    for seen, truth in ((plain, physical), (physical, plain)):
        found = Joint(max_iterations=3)(seen, truth=truth)
        on_seen, on_truth = (x.rates(found.W, found.theta, found.d) for x in (seen, truth))
        torch.testing.assert_close(found.rates, on_truth, rtol=1e-6, atol=1e-8)
        assert not on_seen.allclose(on_truth, rtol=1e-6)


@pytest.mark.parametrize("kind", [Scenario, Transmit])
@pytest.mark.parametrize("effect", EFFECTS)
def test_a_beam_pattern_is_what_a_far_user_receives(kind, effect):
    problem = kind(**PLAIN | EFFECTS[effect], out_paths=1).draw(1)
    side = problem.channel.sides[-1]
    gain = torch.ones_like(getattr(problem.channel, f"{side}_gain"))
    far = changed(problem, direct=0 * problem.channel.direct, **{f"{side}_gain": gain, f"{side}_range": None})
    W = torch.randn(*problem.weights.shape, problem.sizes["M"], dtype=torch.complex128)
    design = replace(Joint(max_iterations=1)(kind(**PLAIN).draw(1)), W=W, theta=far.theta0, d=some_shape(far))
    received = (channel_of(far)[0, :, 0, 0, None] * W[0]).sum(2).abs().square().sum()
    angles = (getattr(far.channel, f"{side}_{x}").flatten()[:1] for x in ("azimuth", "elevation"))
    assert Pattern(problem, design).watts(*angles).item() == pytest.approx(received.item(), rel=1e-9, abs=0)


@pytest.mark.parametrize("effect", EFFECTS)
def test_the_bound_refuses_what_it_has_no_model_of(effect):
    problem = Transmit(**PLAIN | EFFECTS[effect], users=2, role=["user", "target"]).draw(1)
    with pytest.raises(InputError, match=f"objective=crb: the bound has no model of {effect}"):
        Joint()(problem.replace(objective=fimtorch.Crb()))


def test_lossy_elements_are_the_loads_of_a_coupled_surface():
    problem = Scenario(**PLAIN | ALL).draw(1)
    lossy = fimtorch.LossyChannel(**fimtorch.LossyChannel.arguments_from(problem.channel))
    d, loads = some_shape(problem), lossy.coefficient(problem.theta0)
    theirs = oracle.channel(problem, 0, loads[0].numpy(), d[0].numpy())
    assert difference(lossy(problem.theta0, d)[0], theirs) < 1e-9


def test_a_network_of_ones_own_trains():
    class Table(fimtorch.Network):
        def __init__(self):
            super().__init__()
            self.values = torch.nn.Parameter(torch.zeros(2, 6, dtype=torch.float64))

        def design(self, problem, scheme):
            theta = problem.theta0 * torch.exp(1j * self.values[0])
            d = self.values[1].tanh().expand(len(problem), -1)
            return fimtorch.zero_forcing(problem, theta, d), theta, d

    problem, network = Scenario(**PLAIN | ALL).draw(1), Table()
    optimiser, rates = torch.optim.Adam(network.parameters(), 0.02), []
    for _ in range(10):
        optimiser.zero_grad()
        rates.append(problem.wsr(*network(problem, "fim")).mean())
        (-rates[-1]).backward()
        optimiser.step()
    assert rates[-1] > 1.02 * rates[0]
    assert network.values.all()


def test_a_part_of_a_plain_channel_skips_the_constructors_checks(monkeypatch):
    channel = Scenario().draw(4).channel
    monkeypatch.setattr(type(channel), "_store", None)
    assert channel.map(lambda x: x[:2]).sizes["B"] == 2
