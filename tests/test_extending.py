"""Solvers, networks, channels and objectives from outside the package."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import assert_feasible, cells, changed, configure, run, small
from matplotlib.figure import Figure

import fimtorch
from examples.own.energy_efficiency import EnergyEfficiency
from examples.own.lossy_channel import LossyChannel
from examples.own.near_field import NearFieldScenario
from examples.own.own_solver import AdamSolver
from fimtorch import BCD, Hardware, InputError, Joint, Learned, PathChannel, Scenario
from fimtorch.cli.train import train
from fimtorch.model.pattern import Pattern
from fimtorch.model.schemes import SCHEMES
from fimtorch.studies.report.pictures import beam_pattern
from fimtorch.studies.report.table import read_table
from fimtorch.studies.style import line_styles

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")


class Spoiled(fimtorch.Solver):
    def __init__(self, spoil=lambda *design: design):
        super().__init__()
        self._spoil = spoil

    def design(self, problem, scheme):
        surface = fimtorch.project(
            problem, problem.channel.direct[:, 0], *fimtorch.start_surface(problem, scheme), scheme
        )[1:]
        return self._spoil(fimtorch.maximum_ratio(problem, *surface), *surface)


@pytest.mark.parametrize(
    ("scheme", "spoil", "message"),
    [
        ("fim", lambda W, theta, d: (1.01 * W, theta, d), "W: a base station's power: .* budget"),
        ("fim", lambda W, theta, d: (W, 2 * theta, d), "theta: .* modulus 1"),
        ("fim", lambda W, theta, d: (W, theta * (1 + 1j) / 2**0.5, d), "hardware.phase_bits"),
        ("fim", lambda W, theta, d: (W, theta, d + 2), "d: .* the range ±1"),
        ("fim", lambda W, theta, d: (W, theta, d + 0.1), "hardware.shape_levels"),
        ("ris", lambda W, theta, d: (W, theta, d + 1), "d: .* 0 under the scheme ris"),
        ("none", lambda W, theta, d: (W, theta + 1, d), "theta: .* 0 under the scheme none"),
        ("random_phase", lambda W, theta, d: (W, -theta, d), "theta: .*start_surface .* random_phase"),
        ("random_shape", lambda W, theta, d: (W, theta, -d), "d: .*start_surface .* random_shape"),
        ("fim", lambda W, theta, d: (W * torch.nan, theta, d), "W: .* finite"),
        ("fim", lambda W, theta, d: (W[:, 0], theta, d), "W: found shape"),
        ("fim", lambda W, theta, d: W, "expected the three arrays"),
    ],
)
def test_a_design_that_breaks_a_constraint_is_refused_by_name(scheme, spoil, message):
    problem = small().replace(hardware=Hardware(2, 3))
    assert_feasible(problem, Spoiled(lambda *design: [x.numpy() for x in design])(problem, scheme), scheme)
    with pytest.raises(InputError, match=f"^Spoiled: .*{message}"):
        Spoiled(spoil)(problem, scheme)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_autograd_works_inside_a_solver(mode):
    with mode():
        problem = small()
        assert AdamSolver(20)(problem).wsr.mean() > 1.02 * AdamSolver(0)(problem).wsr.mean()


def test_the_textbook_beamformers():
    problem = small(**cells(1), users=3)
    h = problem.channel(problem.theta0)[:, 0, 0]
    heard = (h @ fimtorch.zero_forcing(problem, problem.theta0)[:, 0].mT).abs()
    assert (heard * (1 - torch.eye(3))).max() < 1e-10 * heard.max()
    matched = (h * fimtorch.maximum_ratio(problem, problem.theta0)[:, 0]).sum(2)
    torch.testing.assert_close(matched.abs(), h.norm(dim=2) / 3**0.5)
    problem = small(noise_dbm=-90)
    expected = BCD(tolerance=0, max_iterations=6, precision="double")(problem, "none")
    torch.testing.assert_close(
        fimtorch.wmmse(problem, expected.theta, iterations=6), expected.W, rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(
    "function", [fimtorch.maximum_ratio, fimtorch.zero_forcing, lambda *x: fimtorch.wmmse(*x, iterations=3)]
)
def test_their_gradients_match_finite_differences(function):
    problem = small(1, antennas=6, ny=1, noise_dbm=-85)  # with more antennas than users, eigenvalues repeat
    d = torch.tensor([[0.1, -0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: problem.wsr(function(problem, problem.theta0, x), problem.theta0, x), d
    )


class Opaque(PathChannel):
    def forward(self, theta, d=None):
        return super().forward(theta, d)


def as_channel(cls, problem):
    return problem.replace(channel=cls(**problem.channel.arrays(), **problem.channel.settings))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_autograd_through_a_channel_finds_what_the_closed_forms_do(scheme):
    problem = changed(small(8), movable=torch.rand(8, 6) > 0.2)
    ours = Joint()(as_channel(Opaque, problem), scheme)
    assert_feasible(problem, ours, scheme)
    assert ours.wsr.mean().item() == pytest.approx(Joint()(problem, scheme).wsr.mean().item(), rel=5e-3)
    with pytest.raises(InputError, match="for Opaque use joint"):
        BCD()(as_channel(Opaque, problem))


@pytest.mark.parametrize("hardware", [Hardware(), Hardware(2, 2)], ids=str)
@pytest.mark.sweep
def test_joint_beats_its_ideal_design_on_a_lossy_surface(hardware):
    ideal = small(8, ny=13).replace(hardware=hardware)
    design, lossy = Joint()(ideal), as_channel(LossyChannel, ideal)
    assert Joint()(lossy).wsr.mean() > 1.05 * lossy.wsr(design.W, design.theta, design.d).mean()


@pytest.mark.slow
def test_joint_beats_its_far_field_design_in_the_near_field():
    near = NearFieldScenario(nz=4, distance=6).draw(6)

    # The same users a thousand times as far away, and as strongly heard.
    class Far(type(near.channel)):
        def forward(self, theta, d):
            return self.direct + 1000 * (super().forward(theta, d) - self.direct)

    design = Joint()(
        near.replace(
            channel=Far(
                **near.channel.arrays() | {"users": 1000 * near.channel.users}, **near.channel.settings
            )
        )
    )
    assert Joint()(near).wsr.mean() > 1.05 * near.wsr(design.W, design.theta, design.d).mean()


def test_joint_beats_its_sum_rate_design_in_energy_efficiency():
    plain = small(8, noise_dbm=-85)
    design, problem = Joint()(plain), plain.replace(objective=EnergyEfficiency())
    scaled = torch.stack(
        [problem.value(x * design.W, design.theta, design.d) for x in torch.linspace(0.05, 1, 40)]
    )
    assert Joint()(problem).value.mean() > scaled.amax(0).mean() > 1.5 * scaled[-1].mean()


class Greedy(fimtorch.Network):
    """It forgets every limit."""

    def __init__(self, gain):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def design(self, problem, scheme):
        theta, d = self.gain * problem.theta0, self.gain + 0 * problem.theta0.real
        return self.gain * fimtorch.zero_forcing(problem, theta, d), theta, d


def test_a_networks_output_is_feasible_before_any_metric():
    config = configure("train", "experiment=smoke", "trainer.enable_progress_bar=false")
    train(config | {"model": {"_target_": "test_extending.Greedy", "gain": 30.0}})
    (state,) = (x for x in torch.load("out/last.ckpt")["callbacks"].values() if x.get("monitor"))
    assert state["best_model_score"] < 1
    assert_feasible(small(), Learned("out/best.ckpt", network=Greedy)(small(), "ris"), "ris")


@pytest.mark.parametrize("group", ["solver", "scenario", "objective", "channel"])
@pytest.mark.parametrize("target", ["os.mkdir", "pathlib.Path", "absent.Class"])
def test_a_study_calls_nothing_but_the_right_subclass(group, target):
    with pytest.raises(
        InputError, match=f"{group}._target_: found '{target}', expected an importable subclass"
    ):
        fimtorch.run_study({"set": {group: {"_target_": target, "path": "made"}}}, out="out")
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_changed_solver_or_helper_is_solved_again(capsys):
    Path("own.py").write_text(
        "import fimtorch, helper\nclass Own(fimtorch.Solver):\n  def design(self, p,"
        " s):\n    return helper.design(p, s)\n"
    )
    means = []
    for name in ("maximum_ratio", "wmmse"):
        body = f"x = fimtorch.start_surface(p, s); return fimtorch.{name}(p, *x), *x"
        Path("helper.py").write_text(f"import fimtorch\ndef design(p, s):\n  {body}\n")
        Path("mine.yaml").write_text("set: {solver: {_target_: own.Own}}\ncurves: [ris]")
        assert run("solve", "study=mine.yaml", "drops=2", "out=out", "check_with_joint=false").returncode == 0
        means.append(read_table(Path("out/mine.csv"))[0].mean)
    assert means[1] > means[0]


def test_any_number_of_curves_differ_in_colour_and_marker():
    styles = line_styles(["fim"] * 30 + ["ris", "none", "ris"])
    assert len({style["color"] for style in styles}) == len({style["marker"] for style in styles}) == 33


def test_the_beam_pattern_peaks_at_the_user():
    problem = small(1, **cells(1), users=1, ny=12, in_paths=1, out_paths=1, direct_exponent=30)
    problem = changed(problem, out_elevation=0 * problem.channel.out_elevation)
    solution = Joint()(problem, "ris")
    for station, angle in ((None, problem.channel.out_azimuth), (0, problem.channel.bs_angle)):
        degrees, power, _ = beam_pattern(Pattern(problem, solution, station), elevation_deg=0)
        assert degrees[power.argmax()] == pytest.approx(angle.rad2deg().item(), abs=0.6)


def test_the_pictures_draw_on_the_callers_axes():
    problem, figure = small(), Figure()
    solution, (cdf, pattern, flat) = Joint()(problem), figure.subplots(3)
    fimtorch.plot_rate_cdf(cdf, solution, label="mine")
    assert cdf.lines[0].get_xdata()[[0, -1]].tolist() == [solution.rates.min(), solution.rates.max()]
    fimtorch.plot_beam_pattern(pattern, problem, solution, drop=1)
    expected = beam_pattern(Pattern(problem[1], solution[1]))[1]
    assert (pattern.lines[0].get_ydata() == expected).all()
    assert len(pattern.collections[0].get_segments()) == 4
    fimtorch.plot_surface(flat, problem, solution, drop=2)
    assert (flat.get_aspect(), flat.images[0].get_array().ravel().tolist()) == (1, solution.d[2].tolist())
    fimtorch.plot_surface(solid := figure.add_subplot(projection="3d"), problem, solution)
    assert solid.get_box_aspect()[0] / solid.get_box_aspect()[1] == pytest.approx(3 / 2)


@pytest.mark.slow
def test_the_pictures_are_panels_of_a_study():
    rows = fimtorch.run_study("pictures", "drops=3", "scenario.ny=3", out="out")
    shape = [row["mean"] for row in rows if row["plot"] == "surface_3d"]
    assert shape == Joint()(Scenario(ny=3).draw(1)).d[0].tolist()
    assert {row["plot"] for row in rows} == {
        "rate_cdf",
        "beam_pattern",
        "beam_map",
        "surface",
        "surface_3d",
        "",
    }
    assert Path("out/pictures.pdf").exists()


@pytest.mark.parametrize("name", ["paper", "geometric"])
def test_the_pattern_is_the_power_that_a_path_of_gain_1_delivers(name):
    """The geometric scenario stores its directions negated, as a tracer's are."""
    problem = Scenario.named(name, out_paths=1).draw(1)
    solution, gain = Joint()(problem), 0 * problem.channel.out_gain
    gain.scatter_(3, problem.channel.out_gain.abs().argmax(3, keepdim=True), 1)
    probes = changed(problem, direct=0 * problem.channel.direct, out_gain=gain).replace(noise=1.0)
    heard, pattern = (
        probes.receive(solution.W, solution.theta, solution.d).heard[0],
        Pattern(problem, solution),
    )
    assert pattern.users.abs().max() < torch.pi / 2
    torch.testing.assert_close(pattern.watts(*pattern.users.T).diagonal(), heard.sum(1))
    louder, usual = (beam_pattern(Pattern(problem, replace(solution, W=x * solution.W)))[1] for x in (10, 1))
    assert louder - usual == pytest.approx(20)
