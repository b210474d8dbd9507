"""A further kind of variable is one block. The example is each element's amplitude."""

import pytest
import torch
from helpers import small

import fimtorch
from examples.amplitudes import Amplitudes, Attenuating, with_amplitudes
from fimtorch import Hardware, InputError, Joint, Scenario


def jammed(drops=4):
    """One element, which only adds interference at full amplitude and can cancel it at a smaller one."""
    direct = torch.tensor([[30.0, 3.0], [0.0, 30.0]]).view(1, 2, 2, 1, 1).expand(drops, -1, -1, -1, -1)
    size = torch.linspace(4, 12, drops).view(-1, 1, 1, 1)
    G, hr = (
        torch.tensor([1.0, 0.0]).view(1, 2, 1, 1) * size,
        torch.tensor([0.0, 1.0]).view(1, 2, 1, 1) + 0 * size,
    )

    class Rigid(fimtorch.MatrixChannel):
        blocks = (Amplitudes(),)

    return fimtorch.Problem(Rigid(direct=direct.double(), G=G, hr=hr), power=1, noise=1), 3 / size.flatten()


@pytest.mark.parametrize("constraints", [[], [fimtorch.MinRate(9.7)]])
def test_the_amplitude_that_cancels_the_interference_is_found(constraints):
    problem, best = jammed()
    found = Joint(tolerance=1e-4)(problem.replace(constraints=constraints))
    assert found.feasible.all()
    torch.testing.assert_close(found.theta[:, 0], -best.to(found.theta), atol=0.01, rtol=0)
    assert found.wsr.tolist() == pytest.approx([2 * torch.tensor(901.0).log2().item()] * 4, rel=1e-3)


def test_a_group_shares_one_amplitude():
    problem, best = jammed()
    problem = problem.replace(groups=4)
    found = Joint(tolerance=1e-4)(problem)
    assert (found.theta == found.theta[0]).all()
    scanned = max(problem.wsr(found.W * 0 + 1, found.theta * 0 - a).mean() for a in torch.linspace(0, 1, 201))
    assert best.min() <= found.theta[0].abs() <= best.max()
    assert found.wsr.mean() > 0.995 * scanned


CHANGES = {
    "plain": {},
    "groups": {"groups": 2},
    "constraints": {"constraints": [fimtorch.AntennaPower(28)]},
    "groups and constraints": {"groups": 2, "constraints": [fimtorch.MinRate(0.5)]},
    "max_min": {"objective": fimtorch.MaxMin()},
    "bits": {"hardware": Hardware(2)},
    "slope": {"hardware": Hardware(max_slope=0.5)},
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.sweep
def test_amplitudes_combine_with_other_features_and_never_lose(name):
    plain = small(4, antennas=2, users=1, noise_dbm=-90).replace(**CHANGES[name])
    problem, solver = with_amplitudes(plain), Joint(max_iterations=60)
    found, without = solver(problem), solver(plain)
    assert (found.theta.abs() <= 1 + 1e-9).all()
    assert found.feasible.all()
    torch.testing.assert_close(found.value, plain.value(found.W, found.theta, found.d))
    size = plain.groups.size
    assert (found.value.view(-1, size).mean(1) >= without.value.view(-1, size).mean(1) * (1 - 1e-4)).all()


@pytest.mark.slow
def test_amplitudes_serve_user_arrays_and_robust_designs():
    arrays = with_amplitudes(Scenario(ny=3, nz=2, users=1, user_antennas=2).draw(2))
    found = Joint(max_iterations=20)(arrays)
    torch.testing.assert_close(found.wsr, arrays.wsr(found.W, found.theta, found.d))
    problem, best = jammed()
    with pytest.warns(fimtorch.InputWarning, match="only the direct links"):
        found = Joint()(problem, robust=1e-4)
    torch.testing.assert_close(found.theta[:, 0].abs(), best.double(), atol=0.05, rtol=0)


def test_a_discrete_block_is_rounded():
    class OnOrOff(Amplitudes):
        def rounded(self, x):
            return x.round().clamp_min(self.low)

    class Switched(Attenuating):
        blocks = (OnOrOff(),)

    plain = small(2, antennas=1, users=1, noise_dbm=-90)
    size = Joint()(plain.replace(channel=Switched(**Switched.arguments_from(plain.channel)))).theta.abs()
    assert (size - size.round()).abs().max() < 1e-5


@pytest.mark.parametrize("solver", [fimtorch.BCD, fimtorch.Learned])
def test_solvers_that_would_ignore_a_block_refuse_it(solver):
    with pytest.raises(InputError, match="for the blocks of Attenuating use joint"):
        solver()(with_amplitudes(small()))
