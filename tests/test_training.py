import json
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import torch
from helpers import ENVIRONMENT, ROOT, as_matrices, command, configure, run, small
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fimtorch import BCD, InputError, Learned, Scenario, save_case
from fimtorch.cli.train import train
from fimtorch.learning.examples import Splits
from fimtorch.learning.labels import labels
from fimtorch.learning.module import Imitation
from fimtorch.scenarios.source import Source

TINY = ["experiment=smoke", "solver.max_iterations=10", "trainer.enable_progress_bar=false"]
SHALLOW = ["model.layers=1", "model.averaging=1"]


def trained(*overrides):
    config = configure("train", *TINY, *overrides)
    train(config)
    return json.loads(Path(config["out"], "report.json").read_text())


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


@pytest.mark.parametrize(
    "model",
    [["model.layers=2", "model.averaging=0"], ["model=neural", "model.hidden=16"]],
    ids=["unfolded", "neural"],
)
@pytest.mark.slow
def test_supervision_alone_improves_the_network(model):
    rows = trained(*model, "loss=supervised", "data.train=256", "data.test=64")["solvers"]
    assert rows["network"]["ratio"] > rows["untrained"]["ratio"] + 0.02


@pytest.mark.slow
def test_the_model_that_the_manual_adds_learns(monkeypatch):
    manual = (ROOT / "docs" / "learning.md").read_text(encoding="utf-8")
    Path("steps.py").write_text(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], encoding="utf-8")
    monkeypatch.syspath_prepend(Path.cwd())
    train(configure("train", *TINY) | {"model": {"_target_": "steps.Steps", "layers": 3}})
    rows = json.loads(Path("out/report.json").read_text())["solvers"]
    assert rows["network"]["ratio"] > rows["untrained"]["ratio"]
    assert Learned("out/best.ckpt")(small()).iterations.tolist() == [3] * 4


@pytest.mark.slow
def test_the_event_files_and_the_report():
    report = trained(*SHALLOW)
    events = EventAccumulator("out/tensorboard").Reload()
    tags = events.Tags()
    terms = {f"loss/{name}" for name in ("total", "rate", "user_rates", "received", "powers", "directions")}
    others = {
        "0_results/val_wsr",
        "0_results/learning_rate",
        "val/wsr_ratio",
        "train/dropped_batches",
        "epoch",
    }
    assert set(tags["scalars"]) == terms | others
    assert (tags["histograms"], set(tags["images"])) == (
        ["val/ratio_per_drop"],
        {"0_results/test", "val/layers", "val/surface"},
    )
    teacher = EventAccumulator("out/tensorboard/teacher").Reload().Scalars("0_results/val_wsr")
    ratios = [a.value / b.value for a, b in zip(events.Scalars("0_results/val_wsr"), teacher, strict=True)]
    assert ratios == pytest.approx([event.value for event in events.Scalars("val/wsr_ratio")], rel=1e-5)
    assert b"model.layers" in b"".join(events.PluginTagToContent("hparams").values())
    assert [0.5 < event.value < 1.5 for event in events.Scalars("val/wsr_ratio")] == [True, True]
    assert {"network", "bcd", "bcd_same_depth", "joint_same_depth"} <= report["solvers"].keys()
    assert Learned("out/best.ckpt")(small()).iterations.tolist() == [2] * 4


@pytest.mark.slow
def test_a_resumed_run_ends_where_an_undisturbed_one_does(monkeypatch):
    def fail_in_the_second_epoch(self):
        if self.current_epoch == 1:
            raise ZeroDivisionError

    trained(*SHALLOW, "out=whole")
    with monkeypatch.context() as patch:
        patch.setattr(Imitation, "on_train_epoch_start", fail_in_the_second_epoch)
        with pytest.raises(ZeroDivisionError):
            trained(*SHALLOW)
    assert torch.load("out/last.ckpt", weights_only=True)["global_step"] == 4
    assert trained(*SHALLOW)["steps"] == 8
    torch.testing.assert_close(weights("out/last.ckpt"), weights("whole/last.ckpt"), rtol=0, atol=0)
    with pytest.raises(InputError, match=r"model\.layers: 1 there, 3 now"):
        trained(*SHALLOW, "model.layers=3")


@pytest.mark.slow
def test_a_run_of_the_first_release_resumes_with_its_own_model():
    config = configure("train", *TINY)
    released = {
        "_target_": config["model"]["_target_"],
        "layers": 2,
        "hidden": 16,
        "hops": [0.2],
        "keep_best": True,
    }
    train(config | {"model": released})
    assert trained("trainer.max_epochs=3")["steps"] == 12
    assert Learned("out/last.ckpt").network.depth == 2


@pytest.mark.slow
def test_a_robust_network_trains_on_groups_with_their_own_errors_and_sizes():
    mix = "data.mix=[{csi_error: 0.01, batch_size: 8}, {csi_error: 0.1, train: 32}]"
    report = trained("model=robust", "model.layers=2", "loss=rate", mix)
    assert report["steps"] == 2 * (8 + 2)
    assert report["solvers"]["joint_robust"]["ratio"] > 1


@pytest.mark.slow
def test_a_copied_folder_keeps_its_best_network(monkeypatch):
    trained("model=neural", "out=first")
    best = weights("first/best.ckpt")
    shutil.copytree("first", "out")
    monkeypatch.setattr(
        Imitation,
        "on_train_epoch_start",
        lambda self: [torch.nn.init.normal_(x) for x in self.parameters()] and None,
    )
    assert trained("model=neural", "trainer.max_epochs=3")["steps"] == 12
    for folder in ("first", "out"):
        torch.testing.assert_close(weights(f"{folder}/best.ckpt"), best, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_sigterm_ends_training_with_a_message(devices):
    settings = ["trainer.max_epochs=9999", f"trainer.devices={devices}", "trainer.accelerator=cpu"]
    arguments = command("train", *TINY, "model=neural", *settings, "patience=null", "out=out")
    with subprocess.Popen(arguments, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
        while not Path("out/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.terminate()
        assert (
            "error: terminated by SIGTERM. What was finished is kept" in process.communicate(timeout=120)[1]
        )
    assert process.returncode == 143


def test_a_run_shorter_than_an_epoch_still_saves_its_network():
    assert trained("model=neural", "trainer.max_steps=1")["steps"] == 1
    assert weights("out/best.ckpt")


@pytest.mark.slow
def test_early_stopping():
    assert trained("model=neural", "learning_rate=0", "patience=1", "trainer.max_epochs=9")["steps"] == 8


@pytest.mark.slow
def test_two_processes_share_the_batches():
    done = run("train", *TINY, *SHALLOW, "trainer.devices=2", "trainer.accelerator=cpu", timeout=600)
    assert done.returncode == 0, done.stderr
    (out,) = Path().glob("outputs/2*/*")
    assert json.loads((out / "report.json").read_text())["steps"] == 4
    assert done.stdout.count("Results are in") == 1


@pytest.mark.slow
def test_training_on_a_case_file_with_imperfect_csi():
    save_case("case.npz", as_matrices(small(40)))
    perfect = trained(*SHALLOW, "channels=case.npz", "out=perfect")["solvers"]
    noisy = trained(*SHALLOW, "channels=case.npz", "data.csi_error=0.7")["solvers"]
    assert noisy["network"]["mean_wsr"] < 0.9 * perfect["network"]["mean_wsr"]
    assert not Learned("out/best.ckpt").network.keep_best


@pytest.mark.parametrize("case", [None, small(20)], ids=["drawn", "file"])
def test_splits_are_disjoint(case):
    groups = Splits(12, 4, 4).groups(Source(Scenario(), 1, case=case), None)
    assert [len(group.seen) for group in groups.values()] == [12, 4, 4]
    assert len(torch.cat([group.seen.channel.bs_angle[:, 0, 0] for group in groups.values()]).unique()) == 20


def test_labels_are_cached_under_all_that_determines_them(monkeypatch):
    cache, solver = Path("labels"), BCD(max_iterations=2)
    first = labels(small(), "fim", solver, cache)
    with monkeypatch.context() as patch:
        patch.setattr(BCD, "forward", None)
        assert labels(small(), "fim", solver, cache).digest() == first.digest()
    next(cache.iterdir()).write_bytes(b"cut")
    assert labels(small(), "fim", solver, cache).digest() == first.digest()
    for others in (
        (small(d_max=0.5), "fim", solver),
        (small(), "ris", solver),
        (small(), "fim", BCD(max_iterations=3)),
    ):
        labels(*others, cache)
    assert len(list(cache.iterdir())) == 4


@pytest.mark.parametrize(
    "override",
    [
        "model.layers=0",
        "+model.width=3",
        "loss.switch=2",
        "data.train=0",
        "data.batch_size=0",
        "data.csi_error=1",
        "+trainer.max_epoch=3",
        "trainer.accelerator=abacus",
        "trainer.max_epochs=many",
        "learning_rate=fast",
        "data.mix=3",
    ],
)
@pytest.mark.sweep
def test_settings_are_checked_before_any_output(override):
    with pytest.raises(InputError, match=override.lstrip("+").split("=")[0].split(".")[0]):
        trained(override)
    assert not list(Path().iterdir())
