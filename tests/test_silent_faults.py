"""Results that could be wrong without a word: each is right, or says what is wrong."""

import sys
import types

import numpy as np
import pytest
import torch
from helpers import changed, small
from matplotlib.figure import Figure

import fimtorch
from fimtorch import Hardware, InputError, InputWarning, Joint
from fimtorch.model import capacity

PRICED = "class Priced(fimtorch.Objective):\n"
EDITS = {
    "attribute": PRICED
    + " price = {}\n def value(self, r, p, w): return r.sum((1, 2)) - self.price * p.sum(1)",
    "default": PRICED + " def value(self, r, p, w, price={}): return r.sum((1, 2)) - price * p.sum(1)",
    "global": "PRICE = {}\n" + PRICED + " def value(self, r, p, w): return r.sum((1, 2)) - PRICE * p.sum(1)",
    "helper": "def cost(p): return {} * p.sum(1)\n"
    + PRICED
    + " def value(self, r, p, w): return r.sum((1, 2)) - cost(p)",
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.sweep
def test_a_study_is_solved_again_after_an_edit_in_a_notebook(edit, monkeypatch, capsys):
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    monkeypatch.setattr("fimtorch.studies.sweeps.draw_study", lambda *_, **__: None)

    def value(price):
        exec("import fimtorch\n" + EDITS[edit].format(price), vars(notebook))
        changes = {"solver": "joint", "objective": {"_target_": notebook.Priced}}
        rows = fimtorch.run_study({"set": changes, "curves": ["ris"]}, "drops=2", out="out")
        return next(row["mean"] for row in rows if row["metric"] == "value")

    cheap, dear = value(0.1), value(10.0)
    assert dear < cheap - 1
    capsys.readouterr()
    assert value(10.0) == dear
    assert "Resuming: 1 of 1" in capsys.readouterr().out


def saved_case(**more):
    fimtorch.save_case("case.npz", small())
    np.savez("case.npz", **{k: x for k, x in np.load("case.npz").items() if k != "format_version"} | more)
    return "case.npz"


def test_a_case_without_a_version_keeps_its_hardware():
    assert fimtorch.load_case(saved_case(phase_bits=1, shape_levels=3, max_slope=2)).hardware == Hardware(
        1, 3, 2
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"roles": [0, 1]}, "roles: is not read; did you mean role"),
        ({"groupsize": 2}, "did you mean group_size"),
        ({"PhaseBits": 2}, "did you mean phase_bits"),
        ({"role": [1, 2]}, "no receiver is a user"),
    ],
)
def test_a_case_names_what_was_probably_meant_otherwise(more, message):
    with pytest.warns(InputWarning, match=message):
        fimtorch.load_case(saved_case(**more))


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_a_blocked_link_under_the_posterior_is_an_ordinary_drop():
    truth, sparse = fimtorch.Geometric(ny=4, nz=2, blockage=[0.5, 0, 0]).draw(12), fimtorch.Sparse()
    sounding = fimtorch.Pilots(16).sound(truth)
    assert (truth.channel.in_gain.abs().sum((1, 2)) == 0).any()
    found = Joint(robust_steps=20)(sparse(sounding), truth=truth, robust=sparse.posterior(sounding, 16))
    assert found.feasible.all()
    assert (found.wsr > 0).all()


def test_a_target_that_hears_nothing_is_counted_apart():
    problem = small(3).replace(role=["user", "target"], objective=fimtorch.Sensing())
    direct, gain = problem.channel.direct.clone(), problem.channel.out_gain.clone()
    direct[0, :, 0, 1], gain[0, 0, 1] = 0, 0
    found = Joint()(changed(problem, direct=direct, out_gain=gain))
    assert found.feasible.tolist() == [False, True, True]
    assert found.value[0] == -torch.inf


@pytest.mark.parametrize("drops", [1, 8])
def test_soundings_of_noise_warn_at_any_size(drops):
    with pytest.warns(InputWarning) as told:
        fimtorch.Sparse()(fimtorch.Pilots(16, power_dbm=-80).sound(small(drops)))
    assert any("nothing but noise" in str(x.message) for x in told)


def test_a_second_derivative_through_a_solver_raises():
    problem, scale = small(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    value = Joint()(changed(problem, out_gain=scale * problem.channel.out_gain)).wsr.mean()
    (first,) = torch.autograd.grad(value, scale, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(first, scale)


def test_autograd_works_inside_a_network():
    class Step(fimtorch.Network):
        def design(self, problem, scheme):
            theta, d = fimtorch.start_surface(problem, scheme)
            W, d = fimtorch.zero_forcing(problem, theta, d), d.clone().requires_grad_()
            return W, theta, d + 1e-4 * torch.autograd.grad(problem.wsr(W, theta, d).sum(), d)[0]

    problem = small()
    flat = problem.wsr(fimtorch.zero_forcing(problem, problem.theta0), problem.theta0)
    assert (fimtorch.Learned(Step())(problem).wsr > flat).all()


def test_vmap_works_over_a_channel():
    problem, scales = small(), torch.tensor([1.0, 2.0]).double()
    best = Joint()(problem)

    def wsr(scale):
        return changed(problem, out_gain=scale * problem.channel.out_gain).wsr(best.W, best.theta, best.d)

    torch.testing.assert_close(torch.func.vmap(wsr)(scales), torch.stack([wsr(x) for x in scales]))


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.parametrize("common", [False, True])
@pytest.mark.sweep
def test_a_figure_marks_each_point_that_lacks_drops(common, monkeypatch):
    marks = []

    def note(figure, *_, **__):
        marks[:] = [
            text
            for axes in figure.axes
            for text in (axes.get_title("right"), *(x.get_text() for x in axes.texts))
        ]

    monkeypatch.setattr(Figure, "savefig", note)
    fairest = Joint()(fimtorch.Scenario().draw(4).replace(objective=fimtorch.MaxMin())).value.sort().values
    sweep = {"key": "constraints.min_rate", "values": [0.5, fairest[1:3].mean().item()]}
    study = {"sweep": sweep, "curves": ["fim"], "set": {"solver": "joint"}, "common_drops": common}
    rows = [row for row in fimtorch.run_study(study, "drops=4", out="out") if row["plot"]]
    assert [row["drops"] for row in rows] == [2 if common else 4, 2]
    assert marks == (["Drops left: 50%"] if common else ["Drops left: as marked, down to 50%", "50%"])
    assert not common or rows[0]["mean"] >= rows[1]["mean"]


def test_the_memory_limit_of_a_batch_job_is_found(tmp_path, monkeypatch):
    (job := tmp_path / "slurm" / "job_7").joinpath("step_0").mkdir(parents=True)
    (job / "memory.max").write_text("123456\n")
    (job / "step_0" / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/slurm/job_7/step_0\n")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "own")
    assert capacity.capacity.__wrapped__() == 123456


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_a_study_on_geometric_warns_of_nothing_that_the_user_did_not_set():
    study = {"set": {"scenario": "geometric", "solver": "joint"}, "curves": ["ris"]}
    assert fimtorch.run_study(study, "drops=2", out="out")


def test_a_channel_of_ones_own_is_told_of_reserved_names():
    own = type("Own", (fimtorch.Channel,), {})
    with pytest.raises(InputError, match="reserves the name in_gain"):
        own(direct=small().channel.direct, in_gain=torch.ones(4, 7), ny=2)
