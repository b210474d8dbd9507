"""Element models: a coefficient for each phase, and a pattern over the angles."""

import itertools
import math
from dataclasses import dataclass

import pytest
import torch
from helpers import ROOT, as_matrices, assert_feasible, cells, configure, small

import fimtorch
from examples.own import lossy_channel
from fimtorch import Hardware, InputError, Joint, LossyChannel, PathChannel, Scenario, Transmit
from fimtorch.model.mapped_links import MappedLinks
from fimtorch.studies.config.settings import make_source


def of_class(cls, problem, **settings):
    return problem.replace(channel=cls(**problem.channel.arrays(), **problem.channel.settings, **settings))


def changing(forward):
    return type(
        "Own",
        (PathChannel,),
        {"forward": lambda self, theta, d=None: forward(lambda *x: PathChannel.forward(self, *x), theta, d)},
    )


def test_the_shipped_loss_is_the_published_formula():
    problem, d = small(), torch.rand(4, 6)
    ours, example = (of_class(x, problem).channel for x in (LossyChannel, lossy_channel.LossyChannel))
    torch.testing.assert_close(ours(problem.theta0, d), example(problem.theta0, d), rtol=1e-12, atol=0)
    assert torch.equal(ours(0 * problem.theta0, d), problem.channel.direct)
    with pytest.raises(InputError, match=r"channel\.least"):
        of_class(LossyChannel, problem, least=2)
    read = make_source(configure("solve", "channel=lossy_elements", "channel.least=0.5")).take(0, 1).channel
    assert (read.least, read.offset) == (0.5, pytest.approx(ours.offset))


@pytest.mark.parametrize(
    ("forward", "form"),
    [
        (lambda base, theta, d: base(theta, d), "Links"),
        (lambda base, theta, d: base(theta * (2 + theta.real), d), "ElementLinks"),
        (lambda base, theta, d: base(theta + 0.1 * theta.roll(1, 1), d), "MappedLinks"),
        (lambda base, theta, d: base(theta * (1 - 0.1 * d.abs()), d), "MappedLinks"),
        (lambda base, theta, d: base(theta, d.clamp_max(0.99)), "MappedLinks"),
        (lambda base, theta, d: base(theta, d) * 1.001, "MappedLinks"),
        (lambda base, theta, d: base(theta + 0.1, d), "MappedLinks"),
    ],
)
def test_a_forward_gets_the_closed_form_only_if_that_is_exact(forward, form):
    assert type(of_class(changing(forward), small()).unit_links()).__name__ == form


def test_the_closed_form_has_the_gradients_of_autograd():
    problem, d = of_class(LossyChannel, small()), torch.rand(4, 6, dtype=torch.float64)
    fast = fimtorch.model.element_links.links_of(problem.channel)
    by_channel = torch.randn_like(fast.direct)
    ours, theirs = (
        [x.imag for x in links.displaced(d).element_terms(problem.theta0, links.path_gradient(by_channel), 1)]
        for links in (fast, MappedLinks.flat(problem.channel))
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-20)


def test_one_link_through_lossy_elements_reaches_the_exact_optimum():
    """For each phase of the sum, every element's best setting is its own affair."""
    problem = of_class(LossyChannel, small(8, **cells(1), users=1, antennas=1, ny=8, direct_exponent=4.5))
    channel, turns = problem.channel, torch.polar(torch.ones(1), torch.arange(90) * math.tau / 90).cdouble()
    terms = []
    for d in torch.linspace(-1, 1, 81):
        G, hr = channel.matrices(d.expand(8, 16))
        terms.append(G[:, 0, :, 0] * hr[:, 0, 0])
    options = (torch.stack(terms, 2)[..., None] * channel.coefficient(turns)).flatten(2)
    best = torch.stack(
        [(options * x).real.amax(2).sum(1) + (channel.direct.flatten() * x).real for x in turns]
    )
    rate = torch.log2(1 + best.amax(0).square() * (problem.power / problem.noise[:, 0]).flatten())
    assert Joint()(problem).rates.mean() > 0.99 * rate.mean()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"scheme": "none"}),
        ({}, {"scheme": "random_phase"}),
        ({"hardware": Hardware(2, 4)}, {}),
        ({"hardware": Hardware(max_slope=0.5)}, {}),
        ({"constraints": [fimtorch.AntennaPower(25)]}, {}),
        ({"objective": fimtorch.MaxMin()}, {}),
        ({}, {"robust": 0.01}),
    ],
)
@pytest.mark.sweep
def test_lossy_elements_go_with_the_other_features(changes, options):
    problem, solver = small(2).replace(**changes), Joint(max_iterations=40, robust_steps=10)
    lossy = of_class(LossyChannel, problem)
    found, ignoring = solver(lossy, **options), solver(problem, **options)
    assert_feasible(lossy, found, options.get("scheme", "fim"))
    assert found.value.mean() >= 0.98 * lossy.value(ignoring.W, ignoring.theta, ignoring.d).mean()


def test_a_subclass_that_changes_nothing_keeps_the_kernels():
    class Named(PathChannel):
        def describe(self):
            return "mine"

    assert torch.equal(Joint(engine="compiled")(of_class(Named, small())).wsr, Joint()(small()).wsr)


def test_a_transmitter_has_no_coefficient():
    class Own(fimtorch.TransmitChannel):
        def coefficient(self, theta):
            return theta / 2

    with pytest.raises(InputError, match="no phase shifters"):
        Own(**Own.arguments_from(Transmit().draw(1).channel))


@dataclass(frozen=True, kw_only=True)
class Narrow(Scenario):
    def element_amplitude(self, cosine):
        return 2 * cosine**3


@pytest.mark.parametrize(
    ("kind", "fields"),
    list(itertools.product([Scenario, Transmit], [{}, {"subcarriers": 2}, {"user_antennas": 2}])),
)
def test_the_pattern_weights_each_path_and_keeps_the_kernels(kind, fields):
    plain, problem = kind(**fields).draw(3).channel, kind(element_pattern="cosine", **fields).draw(3)
    for side in plain.sides:
        gain, azimuth, elevation = (getattr(plain, f"{side}_{x}") for x in ("gain", "azimuth", "elevation"))
        power = math.pi * (azimuth.cos() * elevation.cos()) ** 0.57
        torch.testing.assert_close(getattr(problem.channel, f"{side}_gain") / gain, power.sqrt() + 0j)
    assert Joint().engine_for(problem) == "compiled"


def test_an_own_pattern_reaches_fresh_fading_too():
    plain, own = (x.fading_blocks(x.draw(2), 3, 0.5, "test").channel for x in (Scenario(), Narrow()))
    cosine = plain.out_azimuth.cos() * plain.out_elevation.cos()
    torch.testing.assert_close(own.out_gain / plain.out_gain, 2 * cosine**3 + 0j)


def test_a_traced_path_is_weighted_by_its_angle_from_the_normal():
    table = f"channels='{ROOT / 'examples' / 'paths.csv'}'", "site.facing_azimuth_deg=0"
    plain, weighted = (
        make_source(configure("solve", *table, *x)).take(0, 1).channel
        for x in ([], ["site.element_pattern=cosine"])
    )
    power = math.pi * (plain.out_azimuth.cos() * plain.out_elevation.cos()).abs() ** 0.57
    torch.testing.assert_close(weighted.out_gain, plain.out_gain * power.sqrt(), rtol=1e-9, atol=0)


def test_lossy_elements_on_matrices_are_those_on_paths():
    paths = small()
    fimtorch.save_case("matrices.npz", as_matrices(paths))
    read = make_source(configure("solve", "channel=lossy_elements", "channels=matrices.npz")).take(0, 4)
    expected = of_class(LossyChannel, paths).channel(paths.theta0)
    for problem in (read, of_class(LossyChannel, as_matrices(paths))):
        torch.testing.assert_close(problem[:].channel(paths.theta0), expected)
    with pytest.raises(InputError, match="needs paths"):
        lossy_channel.LossyChannel.arguments_from(as_matrices(paths).channel)


@pytest.mark.slow
def test_lossy_elements_on_matrices_are_solved_as_well():
    paths, matrices = (Joint()(of_class(LossyChannel, x), "ris") for x in (small(8), as_matrices(small(8))))
    assert matrices.wsr.mean() == pytest.approx(paths.wsr.mean().item(), rel=0.02)
