"""A network at other sizes and powers, and its layers beside the iterations of a classical solver."""

import re
import shutil
import warnings
from pathlib import Path

import pytest
import torch
import yaml
from helpers import ROOT, configure, run, small
from test_unfolding import Offsets, OnePass, Paper

import fimtorch
from fimtorch import BCD, InputError, InputWarning, Joint, Learned, Scenario, run_study, save_case
from fimtorch.cli.train import _groups, train
from fimtorch.learning import module
from fimtorch.learning.checkpoint import find_checkpoint, stamp
from fimtorch.learning.models.generic import CNN, MLP
from fimtorch.studies.origin import Origin
from fimtorch.studies.report import comparison

pytestmark = pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
SMALL = ["scenario.ny=2", "scenario.noise_dbm=-70"]
ONE_POINT = {"generalisation": True, "sweep": {"key": "seed", "values": [0]}}
TINY = [
    "experiment=smoke",
    "trainer.max_epochs=1",
    "data.train=16",
    "data.test=2",
    "loss=rate",
    "trainer.enable_progress_bar=false",
]


class FourPhases(fimtorch.Network):
    """Its weights fit four elements, and it does not check that."""

    def __init__(self):
        super().__init__()
        self.phases = torch.nn.Parameter(torch.zeros(4))

    def design(self, problem, scheme):
        theta, d = fimtorch.start_surface(problem, scheme)
        theta = theta * torch.exp(1j * self.phases)
        return fimtorch.zero_forcing(problem, theta, d), theta, d


def origin_of(*overrides):
    config = configure("train", *overrides)
    few = {"train": 1, "val": 1, "test": 1}
    mix = [x | few for x in config["data"]["mix"] or [{}]]
    return _groups(config, config["data"] | (few if config["channels"] else {"mix": mix}))[1]


def save(network, *overrides):
    """Write the checkpoint that a training with these overrides would, without training."""
    content = {"state_dict": {f"network.{name}": x for name, x in network.state_dict().items()}}
    stamp(content, network, vars(origin_of(*overrides)))
    torch.save(content, "net.ckpt")


def study(*overrides, content="generalisation", checkpoint="net.ckpt", out="study"):
    """Return the mean objective by sweep, curve and value, and the warnings."""
    words = ["solver=learned", f"solver.checkpoint={checkpoint}", "drops=2", "check_with_joint=false"]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        patch.setattr("fimtorch.studies.sweeps.present", lambda *_: None)
        rows = run_study(content, *words, *overrides, out=out)
    means = {}
    for row in (row for row in rows if row["plot"] == "wsr"):
        means.setdefault(row["parameter"], {}).setdefault(row["curve"], {})[row["value"]] = row["mean"]
    return means, "\n".join(str(x.message) for x in caught)


def test_every_mean_is_that_of_a_direct_call_around_the_training(capsys):
    save(Paper(2), *SMALL, "scenario.power_dbm=20", "data.scheme=ris")
    means, warned = study()
    sizes, powers = means["Elements N, at 20 dBm"], means["Transmit power (dBm), at N = 4"]
    solvers = {
        "Network, trained at N = 4 and 20 dBm": Learned(Paper(2)),
        "WMMSE-BCD": BCD(),
        "WMMSE-BCD, 2 iterations": BCD(max_iterations=2),
    }
    assert list(sizes) == list(powers) == list(solvers)
    for label, solver in solvers.items():
        assert list(sizes[label]) == [1, 2, 4, 8, 16, 32]
        assert list(powers[label]) == [0, 10, 20, 30, 40]
        for found, problem in (
            (sizes[label][16], small(2, ny=4, nz=4, power_dbm=20)),
            (powers[label][40], small(2, ny=2, nz=2, power_dbm=40)),
        ):
            assert found == pytest.approx(solver(problem, "ris").wsr.mean().item(), rel=1e-4)
    assert "iterations at" not in warned
    assert "training" not in warned
    assert "Resuming" not in capsys.readouterr().out  # though the sweeps share a point


@pytest.mark.parametrize(("kind", "cause"), [(MLP, "train one for each size"), (FourPhases, "RuntimeError")])
def test_sizes_that_a_network_cannot_take_are_left_out(kind, cause):
    network = kind()
    network(small(ny=2))
    save(network, *SMALL)
    means, warned = study()
    assert list(means) == ["Transmit power (dBm), at N = 4"]
    assert re.search(f"left out 1, 2, 8, 16, 32, which the network cannot take .*{cause}", warned)
    assert ("neither yields its layers nor states its depth" in warned) == (kind is FourPhases)


def test_a_network_that_takes_no_point_is_refused_and_so_is_a_wrong_point():
    network = CNN()
    network(small(ny=2))
    save(network, *SMALL)
    with pytest.raises(InputError, match=r"takes none of the points .*other numbers of users"):
        study(*SMALL, "scenario.users=1")
    with pytest.raises(InputError, match="users: found 0"):
        study(content={"generalisation": True, "sweep": {"key": "scenario.users", "values": [2, 0]}})
    assert not Path("study").exists()


def test_an_mlp_refuses_another_size_with_as_many_inputs():
    network = MLP()
    network(small(ny=2))
    with pytest.raises(InputError, match="train one for each size"):
        network(small(ny=4, users=1))


def test_the_problem_is_the_trainings_unless_the_command_names_another():
    save(Offsets(3), "scenario=transmit", "objective=max_min")
    problem = Scenario.named("transmit").draw(2).replace(objective=fimtorch.MaxMin())
    means = study(content=ONE_POINT)[0]["seed"]
    assert list(means)[1:] == ["Joint ascent", "Joint ascent, 3 iterations"]
    assert means["Joint ascent"][0] == pytest.approx(Joint()(problem).value.mean().item(), rel=1e-4)

    means, warned = study("scenario=paper", "objective=sum_rate", content=ONE_POINT, out="paper")
    assert means["seed"]["WMMSE-BCD"][0] == pytest.approx(BCD()(Scenario().draw(2)).wsr.mean().item())
    assert "not as in the network's training" in warned


def test_a_checkpoint_imports_no_class_of_its_training():
    save(Offsets(), *SMALL, "objective._target_=test_generalisation.OwnRate")
    with pytest.raises(InputError, match=r"objective\._target_=test_generalisation\.OwnRate"):
        study(content=ONE_POINT)
    assert study("objective._target_=test_generalisation.OwnRate", content=ONE_POINT)[0]


class OwnRate(fimtorch.MaxMin):
    pass


@pytest.mark.parametrize(
    ("checkpoint", "overrides"), [("robust", []), ("null", ["csi_error=0.01", "robust=true"])]
)
def test_the_robust_network_runs_under_its_error_at_its_own_depth(checkpoint, overrides):
    means = study(*overrides, content=ONE_POINT, checkpoint=checkpoint)[0]["seed"]
    network, _, cut = means
    assert (network, cut) == ("Network, trained at N = 16 to 64 and −1 to 46 dBm", "WMMSE-BCD, 30 iterations")
    plain = {"curves": ["fim"], "sweep": ONE_POINT["sweep"]}
    expected = study("csi_error=0.01", "robust=true", content=plain, checkpoint="null", out="plain")[0]
    assert means[network] == expected["seed"]["FIM"]


def test_a_checkpoint_of_the_first_release_has_its_depth_but_no_record():
    shutil.copy(ROOT / "tests" / "stored" / "v1" / "best.ckpt", "net.ckpt")
    means, warned = study(*SMALL, content=ONE_POINT)
    assert list(means["seed"]) == ["Network", "WMMSE-BCD", "WMMSE-BCD, 1 iteration"]
    assert "does not record its training" in warned


def test_a_case_file_has_only_powers_and_holds_the_training_drops():
    save_case("case.npz", small(3))
    save(Paper(1), "channels=case.npz")
    means, warned = study("channels=case.npz")
    assert list(means) == ["Transmit power (dBm), at N = 6"]
    assert "the sweep of sizes is left out" in warned
    assert "include its training drops" in warned


def test_a_study_may_name_the_checkpoint_and_add_curves():
    save(Paper(1), *SMALL)
    own = {"set": {"solver.checkpoint": "net.ckpt"}, "curves": [{"label": "J", "set": {"solver": "joint"}}]}
    means = study(content=ONE_POINT | own, checkpoint="null")[0]["seed"]
    assert list(means)[1:] == ["WMMSE-BCD", "WMMSE-BCD, 1 iteration", "J"]


def test_the_study_in_the_manual():
    manual = (ROOT / "docs" / "learning.md").read_text(encoding="utf-8")
    content = yaml.safe_load(re.search(r"```yaml\n(generalisation.*?)```", manual, re.DOTALL)[1])
    means = study(*SMALL, content=content, checkpoint="unfolded_bcd")[0]["scenario.users"]
    assert [list(x) for x in means.values()] == [[1, 2, 3, 4]] * 4


@pytest.mark.parametrize(
    ("name", "override"),
    [
        ("unfolded_bcd", "model=unfolded_bcd"),
        ("unfolded", "experiment=shipped"),
        ("robust", "experiment=shipped_robust"),
    ],
)
@pytest.mark.sweep
def test_a_shipped_network_records_its_experiment(name, override):
    recorded, expected = Origin.read(find_checkpoint(name)), origin_of(override)
    assert (str(recorded), recorded.scheme) == (str(expected), expected.scheme)
    assert recorded.settings["scenario"].items() <= expected.settings["scenario"].items()


@pytest.mark.slow
def test_the_command_takes_a_trained_network():
    train(configure("train", *TINY, "model=mlp", "scenario=transmit", "data.power_spread_db=3"))
    words = ["study=generalisation", "solver=learned", "solver.checkpoint=out/best.ckpt", "drops=2", "out=g"]
    done = run("solve", *words)
    assert done.returncode == 0, done.stderr
    assert "trained at N = 8 and 17 to 23 dBm" in Path("g/generalisation.tex").read_text(encoding="utf-8")
    assert Path("g/generalisation.pdf").exists()


def layers_drawn(monkeypatch, kind, *overrides):
    """Train briefly, and return the lines of TensorBoard's last picture of the layers by their labels."""
    figures = []
    usual = module.draw_layers
    monkeypatch.setattr(module, "draw_layers", lambda *x: figures.append(usual(*x)) or figures[-1])
    model = {"_target_": f"test_unfolding.{kind.__name__}", "layers": 3}
    train(configure("train", *TINY, *overrides) | {"model": model})
    return {line.get_label(): list(line.get_ydata()) for line in figures[-1].axes[0].lines}


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["scenario.subcarriers=2"],
        ["data.mix=[{ny: 2}, {power_dbm: 0}]"],
        ["scenario.user_antennas=2"],
    ],
    ids=" ".join,
)
@pytest.mark.sweep
def test_the_picture_of_the_layers_has_as_many_iterations_of_bcd(monkeypatch, overrides):
    lines = layers_drawn(monkeypatch, Offsets, "solver.max_iterations=3", *overrides)
    iterations = lines["Iterations of bcd"]
    assert len(lines["Network"]) == 4
    assert len(iterations) == (3 if "scenario.subcarriers=2" in overrides else 4)  # a group has no start
    assert iterations[0] < iterations[-1] == pytest.approx(1, abs=1e-3)  # the teacher is the same solver


@pytest.mark.slow
def test_a_network_without_layers_is_a_level_beside_joint_where_bcd_refuses(monkeypatch):
    overrides = ["solver=joint", "objective=min_power", "solver.max_iterations=12"]
    lines = layers_drawn(monkeypatch, OnePass, *overrides)
    assert "Network's answer" in lines
    assert lines["Iterations of joint"][0] < lines["Iterations of joint"][-1] == pytest.approx(1, abs=0.05)


def test_the_figure_of_costs_names_the_methods_and_their_engines(monkeypatch):
    figures = []
    monkeypatch.setattr("fimtorch.studies.style.save", lambda figure: figures.append(figure))
    engines = {"bcd, 3 iterations": "compiled", "unfolded_bcd": "torch", "_my$net$": "torch"}
    point = {"mean": 1.0, "ci_low": None, "ci_high": None, "ms_in_batch": 1.0}
    comparison.draw_costs([point | {"method": x, "engine": y} for x, y in engines.items()], "WSR")
    texts = figures[0].legends[0].get_texts()
    assert [x.get_text() for x in texts] == [
        *("Timed on compiled kernels", "WMMSE-BCD, 3 iterations", ""),
        *("Timed on PyTorch", "Unfolded WMMSE-BCD", "_my$net$"),
    ]
    assert not texts[-1].get_parse_math()
