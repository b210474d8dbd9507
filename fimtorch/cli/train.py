"""`python train.py` and `fimtorch-train`."""

import copy
import functools
import inspect
import logging
import os
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import torch
from lightning import Trainer, seed_everything
from torch.nn.parameter import is_lazy
from tqdm import tqdm

from fimtorch.cli.command import print_table, run_command
from fimtorch.cli.compare import compare
from fimtorch.errors import InputError, check_integer
from fimtorch.files import write_json
from fimtorch.io import folder
from fimtorch.learning import report
from fimtorch.learning.board import add_test_results
from fimtorch.learning.checkpoint import load_network
from fimtorch.learning.data import LabelledDrops
from fimtorch.learning.examples import SPLITS, Group, Splits
from fimtorch.learning.iterations import Iterations
from fimtorch.learning.losses import Loss
from fimtorch.learning.module import ADAM, Imitation
from fimtorch.learning.network import Network
from fimtorch.learning.training import BEST, LAST, fit, make_trainer
from fimtorch.model.problem import Problem
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import (
    TARGET,
    Settings,
    construct,
    find_class,
    flatten,
    instantiate,
    option,
    section,
    with_changes,
)
from fimtorch.studies.config.settings import (
    as_path,
    find_device,
    make_solver,
    make_source,
)
from fimtorch.studies.origin import Origin
from fimtorch.studies.report.summary import versions

# Lightning starts each further process by running the command again, which would date a new folder.
_SHARED_OUT = "FIMTORCH_DDP_OUT"
# The keys of `data` that a group may change. Any other key of a group is the scenario's.
_PER_GROUP = (*SPLITS, "scheme", "batch_size", "power_spread_db", "csi_error")
_IGNORED_WARNINGS = (
    ".*does not have many workers.*",
    ".*exists and is not empty.*",
    ".*LeafSpec.*",
    ".*smaller than the logging interval.*",
)


def main() -> None:
    run_command("train", train)


def train(config: Settings) -> None:
    """Train one network, or all those that `compare` asks for."""
    asked = (
        section(config, "compare", ["models", "seeds", "slots", "coherence"]) if "compare" in config else {}
    )
    if any(asked.get(key) is not None for key in ("models", "seeds", "slots")):
        compare(config, _train_one)
    else:
        _train_one(config)


def _train_one(config: Settings) -> tuple[Network | None, list[dict[str, Group]]]:
    """Check everything, label, fit, and report on the test drops. Only the first process gets the network."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for pattern in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", pattern)
    check_integer("seed", config["seed"], 0, 2**32 - 1)
    seed_everything(config["seed"], verbose=False)
    out = Path(os.environ.get(_SHARED_OUT) or as_path("out", config["out"]))
    config = config | {"model": _model_as_begun(section(config, "model"), out)}
    data = section(
        config, "data", [*inspect.signature(Splits).parameters, "batch_size", "scheme", "mix", "cache"]
    )
    groups, origin = _groups(config, data)
    teacher = make_solver(config | {"precision": "single"})
    overrides = (
        {"keep_best": False}
        if any(group["val"].truth for group in groups) and "keep_best" in config["model"]
        else {}
    )
    network = instantiate({"model": section(config, "model") | overrides}, "model", Network)
    loss = instantiate(config, "loss", Loss)
    for group in groups:
        network.check(group["val"].seen)
        teacher.check(group["val"].actual)
    _check_effects(config)
    with torch.no_grad():  # a network may take its sizes from the first problem that it sees
        for group in groups if any(map(is_lazy, network.parameters())) else ():
            network.predict(group["val"].system(network.by_design)[: group["val"].seen.groups.size])
    untrained = copy.deepcopy(network)
    sample = groups[0]["val"].seen
    if config["layer_loss"]:
        _check_layer_loss(copy.deepcopy(network), groups[0]["val"])
    iterations = _iterations_beside(copy.deepcopy(network), [group["val"] for group in groups])
    module = Imitation(
        network,
        loss,
        config["learning_rate"],
        sample.channel.grid,
        _hyperparameters(config),
        config["layer_loss"],
        _optimiser(config),
        iterations.name,
        vars(origin),
    )
    trainer = make_trainer(out, _trainer_arguments(config), config["patience"])
    device = trainer.strategy.root_device
    cache = as_path("data.cache", data["cache"])
    drops = LabelledDrops(
        groups,
        teacher,
        cache,
        data["batch_size"],
        config["seed"],
        device,
        _labelling,
        loss.needs_labels,
        iterations,
    )

    identity = {
        key: config[key] for key in ("scenario", "model", "loss", "seed", "learning_rate", "layer_loss")
    }
    built_in = type(teacher).__module__.startswith("fimtorch.")
    identity |= {
        "data": data | {"cache": None},
        "solver": teacher.settings() if built_in else config["solver"],
    }
    identity |= {"command": "train", "drops": sample.digest(), "optimiser": config.get("optimiser")}
    leads = trainer.is_global_zero and _SHARED_OUT not in os.environ
    outputs = [BEST, LAST, "report.json"]
    folder.inspect_folder(out, identity, outputs)  # before the lock's file is made
    with folder.locked(out) if leads else nullcontext():
        if leads and folder.inspect_folder(out, identity, outputs) is None:
            folder.write_record(out, identity)
        os.environ[_SHARED_OUT] = str(out)
        try:
            fit(trainer, module, drops, out)
        finally:
            del os.environ[_SHARED_OUT]
        if trainer.is_global_zero:
            best = load_network(out / BEST, type(network))
            rows = report.compare(best, untrained, [group["test"] for group in groups], device)
            content = {
                "solvers": rows,
                "steps": trainer.global_step,
                "config": config,
                "versions": versions(),
            }
            write_json(out / "report.json", {"format_version": report.FORMAT_VERSION, **content})
            if writer := module.writer:
                add_test_results(writer, rows, trainer.global_step)
            _print_report(rows, sample, out)
            return best, groups
    return None, groups


def _optimiser(config: Settings) -> Callable[..., torch.optim.Optimizer]:
    if config.get("optimiser") is None:
        return ADAM
    arguments = section(config, "optimiser")
    kind = find_class(f"optimiser.{TARGET}", arguments.pop(TARGET, None), torch.optim.Optimizer)
    if "lr" in arguments:
        raise InputError("optimiser.lr: set learning_rate, which the schedule follows")
    try:
        construct(
            "optimiser", kind, arguments | {"params": [torch.zeros(2, 2, requires_grad=True)], "lr": 1.0}
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"optimiser: {error}") from None
    return functools.partial(kind, **arguments)


def _model_as_begun(model: Settings, out: Path) -> Settings:
    """Return the model's settings. A run that an earlier release began keeps that release's defaults.

    Those fit its checkpoints.
    """
    record = folder.inspect_folder(out, {}, [])
    begun = record["identity"].get("model") if record else None
    for usual in (option("model", name) for name in ("unfolded", "neural")):
        if (
            begun
            and begun.get(TARGET) == model.get(TARGET) == usual[TARGET]
            and not begun.keys() >= usual.keys()
        ):
            return begun | {key: x for key, x in model.items() if x != usual.get(key)}
    return model


def _check_layer_loss(network: Network, group: Group) -> None:
    with torch.random.fork_rng(devices=[]):
        if not network.predict(group.system(network.by_design)[: 2 * group.seen.groups.size]).layer_scores:
            raise InputError(f"layer_loss: has no effect on {type(network).__name__}")


def _iterations_beside(network: Network, groups: list[Group]) -> Iterations:
    with torch.random.fork_rng(devices=[]):
        return Iterations.beside(report.depth_of(network.eval(), groups[0]), groups)


def _check_effects(config: Settings) -> None:
    given = effects.changed_settings(config, "train")
    keys = effects.unused(
        {
            key: x
            for key, x in given.items()
            if key.startswith(("scenario.", "site.", "pilots.", "estimator."))
        },
        [effects.applicable(config)],
    )
    refused = any(key.startswith("site.") for key in keys)
    effects.report_unused(keys, effects.source_name(config), refused)


def _groups(config: Settings, data: Settings) -> tuple[list[dict[str, Group]], Origin]:
    """Return the splits of each group of drops, and the record of them that a checkpoint keeps."""
    mix = data["mix"] or [{}]
    if not isinstance(mix, list) or not all(isinstance(changes, dict) for changes in mix):
        raise InputError(
            f"data.mix: found {mix!r}, expected a list of changes such as [{{ny: 8}}, {{scheme: ris}}]"
        )
    groups = []
    origins = []
    raw = find_class(f"model.{TARGET}", config["model"].get(TARGET), Network).takes_soundings
    for number, changes in enumerate(mix):
        own = data | {key: x for key, x in changes.items() if key in _PER_GROUP}
        scenario = {
            key if key == "scenario" else f"scenario.{key}": x
            for key, x in changes.items()
            if key not in _PER_GROUP
        }
        if config["channels"] is not None and (scenario or changes.keys() & set(SPLITS)):
            raise InputError("data.mix: with channels=FILE, neither the scenario nor the splits can vary")
        check_integer("data.batch_size", own["batch_size"], 1)
        splits = Splits(**{name: own[name] for name in inspect.signature(Splits).parameters})
        settings = with_changes(config | {"drops": 1, "seed": splits.seed}, scenario)
        source = make_source(settings)
        parts = splits.groups(source, own["scheme"], number, raw)
        groups.append({split: replace(x, batch_size=own["batch_size"]) for split, x in parts.items()})
        scheme = parts["train"].scheme
        origins.append(Origin.of(settings, source, scheme, splits.csi_error, splits.power_spread_db))
    return groups, Origin.of_mix(origins)


def _trainer_arguments(config: Settings) -> Settings:
    ours = {"logger", "callbacks", "default_root_dir", "use_distributed_sampler", "precision"}
    arguments = section(config, "trainer", sorted(inspect.signature(Trainer).parameters.keys() - ours))
    if arguments.get("accelerator") == "auto":  # Lightning's own choice includes MPS
        arguments["accelerator"] = find_device("auto").type
    # A setting of None leaves Lightning's default.
    return {name: x for name, x in arguments.items() if x is not None}


def _hyperparameters(config: Settings) -> Settings:
    usual = {"scenario": "Scenario", "solver": config["solver"].get("name")}
    names = {
        "teacher" if key == "solver" else key: str(config[key].get(TARGET, usual.get(key))).rsplit(".", 1)[-1]
        for key in ("model", "loss", "scenario", "objective", "solver", "optimiser")
        if config.get(key)
    }
    groups = ("model", "loss", "data", "trainer", "scenario", "objective", "solver", "hardware", "optimiser")
    nested = flatten({key: config[key] for key in groups if config.get(key)}) | {
        "channels": config["channels"]
    }
    shown = {
        key: x
        for key, x in nested.items()
        if not key.endswith(("_target_", "cache", "mix")) and x is not None
    }
    return names | shown | {"seed": config["seed"], "learning_rate": config["learning_rate"]}


@contextmanager
def _labelling(total: int) -> Iterator[Callable[[int], object]]:
    with tqdm(total=total, desc="Labelling", unit=" drops") as bar:
        yield bar.update


def _print_report(rows: Mapping[str, report.Scores], sample: Problem, out: Path) -> None:
    formats = {
        "mean_value": "#.5g",
        "p5_value": "#.4g",
        "ratio": ".4f",
        "p5_ratio": ".4f",
        "ms_per_drop": ".3f",
    } | ({"feasible": ".1%"} if sample.has_constraints else {})
    objective = sample.objective

    def cell(row: Mapping[str, object], key: str) -> str:
        return "" if row[key] is None else format(row[key], formats[key])

    header = [
        "on the test drops",
        f"mean {'WSR' if objective.is_sum_rate else objective.label}",
        "5th pct",
        f"ratio to {next(iter(rows))}",
        "5th pct of ratio",
        "ms per drop",
        *["keep the constraints"] * sample.has_constraints,
    ]
    print_table(
        header,
        [[name, *(cell(row, key) for key in formats)] for name, row in rows.items()],
    )
    print(f"Results are in {out}; see them with: tensorboard --logdir {shlex.quote(str(out))}")
