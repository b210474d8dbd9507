"""The kit for learned solvers: the paper's steps, networks on every problem, and the environment."""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, assert_feasible, changed, configure, small

import fimtorch
from fimtorch import BCD, Hardware, InputError, Joint, Learned, Scenario, blocks
from fimtorch.cli.train import train
from fimtorch.learning.models.generic import CNN, MLP
from fimtorch.learning.models.unfolded_bcd import UnfoldedBCD

TINY = ["experiment=smoke", "solver.max_iterations=10", "trainer.enable_progress_bar=false"]


class Offsets(fimtorch.Network):
    """It needs nothing of a problem but its start, so it suits any."""

    def __init__(self, layers=2):
        super().__init__()
        self.changes = torch.nn.Parameter(torch.zeros(layers, 3))

    def design(self, problem, scheme):
        theta, d = fimtorch.start_surface(problem, scheme)
        for turn, move, power in self.changes:
            theta, d = theta * torch.exp(1j * turn), d + move * torch.linspace(-1, 1, d.shape[1])
            yield fimtorch.maximum_ratio(problem, theta, d) * (power - 0.5).exp(), theta, d


def report(*overrides, model=None):
    train(configure("train", *TINY, *overrides) | ({"model": {"_target_": model}} if model else {}))
    return json.loads(Path("out/report.json").read_text())["solvers"]


def test_the_blocks_are_the_steps_of_bcd():
    problem = small()
    state = blocks.start(problem, "random_phase", torch.float64)
    first = BCD(max_iterations=0, engine="torch", precision="double")(problem, "random_phase")
    torch.testing.assert_close(state.wsr, first.wsr)

    state = blocks.start(problem, "none", torch.float64)
    for _ in range(3):
        state = blocks.beamformers(state, blocks.receivers(state))
    third = BCD(max_iterations=3, tolerance=1e-12, engine="torch", precision="double")(problem, "none")
    torch.testing.assert_close(problem.wsr(*state.design), third.wsr)


@pytest.mark.parametrize("step", ["turn", "move"])
def test_a_step_leads_uphill_and_has_the_right_gradient(step):
    problem = small(2)

    def wsr(gain, size=0.3):
        state = blocks.start(changed(problem, in_gain=gain * problem.channel.in_gain), "fim", torch.float64)
        state = blocks.beamformers(state, blocks.receivers(state))
        direction = (blocks.phase_step if step == "turn" else blocks.shape_step)(
            state, blocks.receivers(state)
        )
        return state.moved(**{step: size * direction}).wsr

    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    assert (wsr(gain) > wsr(gain, 0)).all()
    assert torch.autograd.gradcheck(wsr, gain, rtol=1e-3)


@pytest.mark.parametrize("build", [lambda: UnfoldedBCD(2), MLP, CNN, Offsets])
@pytest.mark.parametrize("hardware", [Hardware(), Hardware(2, 5, 1.0)])
def test_a_call_is_feasible_and_differentiable_in_the_weights_and_the_channel(build, hardware):
    network, gain = build(), torch.ones((), dtype=torch.float64, requires_grad=True)
    problem = small().replace(hardware=hardware)
    W, theta, d = network(changed(problem, direct=gain * problem.channel.direct))
    problem.wsr(W, theta, d).sum().backward()
    assert problem.is_feasible(W, theta, d).all()
    gradient = torch.cat([x.grad.flatten() for x in network.parameters()])
    assert gradient.isfinite().all()
    assert gradient.any()
    assert gain.grad != 0
    assert_feasible(problem, Learned(network)(problem))


def test_a_network_that_yields_gives_its_history():
    problem, network = small(), Offsets(3)
    torch.nn.init.normal_(network.changes, std=0.2)
    found = Learned(network)(problem, history=True)
    layers = [problem.wsr(*fimtorch.project(problem, *x, "fim")) for x in network.design(problem, "fim")]
    torch.testing.assert_close(found.history[:, 1:], torch.stack(layers, 1), rtol=1e-4, atol=0)
    assert found.iterations.tolist() == [3] * 4


@pytest.mark.parametrize(
    "overrides",
    [
        ["objective=min_power", "objective.sinr_db=-10", "scenario.noise_dbm=-80"],
        ["objective=energy_efficiency", "hardware.phase_bits=2", "hardware.max_slope=0.5"],
        ["scenario.subcarriers=2", "scenario.bandwidth_mhz=5", "layer_loss=0.3"],
        ["scenario.user_antennas=2", "optimiser=sgd"],
        ["scenario=two_surfaces", "objective=max_min", "scenario.nz=2"],
        ["objective=rate_splitting", "loss=hybrid"],
    ],
    ids=" ".join,
)
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.slow
def test_a_network_of_your_own_learns_on_any_problem(overrides):
    rows = report("solver=joint", "loss=rate", *overrides, model="test_unfolding.Offsets")
    assert rows["network"]["mean_value"] != rows["untrained"]["mean_value"]
    assert "joint" in " ".join(rows)
    assert Learned("out/best.ckpt").network.changes.any()


def test_a_loss_without_labels_labels_no_training_drop(capsys):
    report("model=unfolded_bcd", "model.layers=1", "loss=rate", "data.train=100", "trainer.max_epochs=1")
    assert "/16 " in capsys.readouterr().err


@pytest.mark.parametrize("model", ["unfolded_bcd model.layers=2", "mlp", "cnn"])
@pytest.mark.slow
def test_each_model_beats_its_untrained_self(model):
    rows = report(
        *f"model={model} data.train=2048 data.test=128 data.batch_size=32 learning_rate=2e-3".split()
    )
    assert rows["network"]["ratio"] > rows["untrained"]["ratio"] + 0.01


@pytest.mark.slow
def test_the_comparison_has_every_method_and_its_costs():
    train(configure("train", *TINY, "compare.models=[cnn,mlp]", "compare.seeds=2", "data.train=16"))
    lines = Path("out/comparison.csv").read_text(encoding="utf-8-sig").splitlines()
    assert {"parameters", "operations", "ci_low"} < set(lines[0].split(","))
    assert len(lines) == 7
    assert Path("out/comparison.pdf").exists()


def test_the_shipped_unfolded_bcd_nearly_reaches_bcd():
    problem = Scenario().draw(256, seed=21)
    assert Learned("unfolded_bcd")(problem).wsr.mean() > 0.98 * BCD()(problem).wsr.mean()


@pytest.mark.parametrize(
    ("scenario", "objective"),
    [
        ("paper", fimtorch.MaxMin()),
        ("paper", fimtorch.ProportionalFair()),
        ("paper", fimtorch.EnergyEfficiency()),
        ("paper_fitted", fimtorch.EnergyEfficiency()),
    ],
    ids=str,
)
@pytest.mark.sweep
def test_the_shipped_network_takes_other_objectives(scenario, objective):
    problem = Scenario.named(scenario).draw(48, seed=22).replace(objective=objective)
    assert Learned()(problem).value.mean() > 0.95 * Joint()(problem).value.mean()


@pytest.mark.parametrize("steps", [1, 3])
def test_the_environment_passes_the_checker(steps):
    with warnings.catch_warnings(action="error"):
        check_env(fimtorch.make_env(Scenario(ny=3), steps=steps), skip_render_check=True)


def test_the_environment_rewards_the_objective():
    problem = small(1).replace(objective=fimtorch.MaxMin())
    env = fimtorch.make_env(problem, num_envs=3)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = env.action_space.sample() * np.array([[0], [1], [1]], np.float32)
    _, reward, ended, _, info = env.step(actions)
    value = problem[[0] * 3].value(*env.design(problem[[0] * 3], actions)).numpy()
    np.testing.assert_allclose(info["value"], value)
    np.testing.assert_allclose(reward, value - value[0], atol=1e-12)
    assert ended.all()
    with pytest.raises(InputError, match="neither groups nor constraints"):
        fimtorch.make_env(small().replace(groups=2))


@pytest.mark.slow
def test_the_agent_learns():
    before, after = runpy.run_path(str(ROOT / "examples" / "agent.py"))["main"](150_000, Scenario(ny=4))
    assert after > 1.02 * before
