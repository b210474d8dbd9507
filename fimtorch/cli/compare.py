"""`compare` of train.py: several trainings, and one table and figure beside the classical methods."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import numpy as np
import torch

from fimtorch.cli.command import print_table
from fimtorch.errors import InputError, check_choice, check_integer, check_number
from fimtorch.estimation.lmmse import Lmmse
from fimtorch.estimation.pilots import data_share
from fimtorch.estimation.sparse import Sparse
from fimtorch.files import atomic
from fimtorch.io.table import as_text
from fimtorch.learning.costs import costs, solve
from fimtorch.learning.examples import Group
from fimtorch.learning.learned import Learned
from fimtorch.learning.network import Network
from fimtorch.learning.report import depth_of
from fimtorch.learning.rivals import estimated_wsr
from fimtorch.model.features import features_of
from fimtorch.solvers.base import Solver
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import Settings, compose, options_of
from fimtorch.studies.config.settings import as_path
from fimtorch.studies.report.comparison import Table, draw_costs, draw_slots
from fimtorch.studies.statistics import mean_of, scale_of

FORMAT_VERSION = 1
Groups = list[dict[str, Group]]
Trained = dict[str, list[Network]]  # by variant: one network for each seed

_FORMATS = {
    "mean": "#.4g",
    "ci_low": "#.4g",
    "ci_high": "#.4g",
    "ratio": ".3f",
    "parameters": ",",
    "operations": ".2g",
}


def compare(config: Settings, train: Callable[[Settings], tuple[Network | None, Groups]]) -> None:
    """Train each variant, and write one table and figure.

    Each training has a folder of its own within `out`, so an interrupted comparison resumes.
    """
    asked = config["compare"]
    out = as_path("out", config["out"])
    trained = Trained()
    seeds = 1 if asked["seeds"] is None else asked["seeds"]
    check_integer("compare.seeds", seeds, 1, 1000)
    check_number("compare.coherence", asked["coherence"], 1)
    if config["data"]["mix"] or config["trainer"]["devices"] != 1:
        raise InputError("compare: goes with neither data.mix nor several devices")
    for name, changes in _variants(config).items():
        for seed in range(config["seed"], config["seed"] + seeds):
            print(f"Training {name}, with the seed {seed}", flush=True)
            network, groups = train(config | changes | {"seed": seed, "out": str(out / f"{name}-{seed}")})
            assert network is not None
            trained.setdefault(name, []).append(network)

    with torch.no_grad():
        rows = (
            _net_rates(trained, groups[0], asked["coherence"])
            if asked["slots"]
            else _baselines(trained, groups[0]["test"])
        )
    _write(rows, out / "comparison.csv")
    axis = scale_of(groups[0]["test"].actual.objective).axis
    (draw_slots if asked["slots"] else draw_costs)(rows, axis, out / "comparison.png", out / "comparison.pdf")
    cells = [
        [
            "" if x is None else format(x, _FORMATS.get(key, ".3g" if isinstance(x, float) else ""))
            for key, x in row.items()
        ]
        for row in rows
    ]
    print_table([key.replace("_", " ") for key in rows[0]], cells)
    print(f"The comparison is in {out}")


def _variants(config: Settings) -> dict[str, Settings]:
    """Return the changes of each training. A model brings its own default loss, unless one is chosen."""
    models, slots = (config["compare"][key] for key in ("models", "slots"))
    for key, x in (("models", models), ("slots", slots)):
        if x is not None and not (isinstance(x, list) and x):
            raise InputError(f"compare.{key}: found {x!r}, expected a list")
    if slots:
        if (
            models
            or "slots" not in config["model"]
            or not config["objective"]["_target_"].endswith("SumRate")
        ):
            raise InputError(
                "compare.slots: needs one model that has slots, such as piloted, and the sum rate"
            )
        return {f"slots{x}": {"model": config["model"] | {"slots": x}} for x in slots}
    if not models:
        return {"network": {}}

    given = effects.changed_settings(config, "train")
    effects.report_unused((key for key in given if key.startswith("model.")), "beside compare.models", True)
    own = ("model",) if any(key.startswith("loss.") for key in given) else ("model", "loss")
    for name in models:
        check_choice("compare.models", name, options_of("model"))
    return {
        name: {key: x for key, x in compose("train", [f"model={name}"]).items() if key in own}
        for name in models
    }


class _MeanColumns(TypedDict):
    """The columns of the table that give a mean and its 95% interval."""

    mean: float
    ci_low: float | None
    ci_high: float | None
    interval_over: str


def _estimate(values: list[torch.Tensor]) -> _MeanColumns:
    """Return the mean and its interval: over the seeds if there are several, else over the drops.

    All seeds share their drops.
    """
    samples = np.array([x.mean().item() for x in values]) if len(values) > 1 else values[0].numpy()
    mean, low, high, count = mean_of(samples)
    return {
        "mean": mean,
        "ci_low": low,
        "ci_high": high,
        "interval_over": f"{count} {'seeds' if len(values) > 1 else 'drops'}",
    }


def _baselines(trained: Trained, test: Group) -> Table:
    objective = test.actual.objective
    kinds = {"joint": Joint} if BCD.lacks & features_of(test.actual) else {"bcd": BCD, "joint": Joint}
    solvers: dict[str, list[Solver]] = {name: [kind()] for name, kind in kinds.items()}
    if depth := max(depth_of(x[0], test) for x in trained.values()):
        solvers |= {
            f"{name}, {depth} iterations": [kind(max_iterations=depth)] for name, kind in kinds.items()
        }
    rows: Table = []
    for name, some in (solvers | {name: list(map(Learned, x)) for name, x in trained.items()}).items():
        found = [solve(x, test) for x in some]
        if not all(x.feasible.all() for x in found):
            raise InputError(
                f"compare: {name} misses a constraint, so the means would not compare; see each report.json"
            )
        values = [
            torch.from_numpy(scale_of(objective).shown(test.seen.groups.average(x.value).numpy()))
            for x in found
        ]
        estimate = _estimate(values)
        first_mean = rows[0]["mean"] if rows else estimate["mean"]
        ratio = estimate["mean"] / (first_mean or np.nan)
        rows.append({"method": name, **estimate, "ratio": ratio, **costs(some[0], test)})
    return rows


def _net_rates(trained: Trained, splits: dict[str, Group], coherence: float) -> Table:
    test = splits["test"]
    rows = Table()
    estimators = {"Sparse": Sparse(), "LMMSE": Lmmse(splits["train"].actual)}
    for networks in trained.values():
        slots, power = (networks[0].settings[key] for key in ("slots", "power_dbm"))
        rates = {"Learned": [solve(Learned(x), test).wsr for x in networks]}
        rates |= {
            name: [estimated_wsr(x, test.actual, test.scheme, slots, power)] for name, x in estimators.items()
        }
        for name, some in rates.items():
            net = _estimate([data_share(test.actual, slots, coherence) * x for x in some])
            rows.append({"method": name, "slots": slots, **net, "gross": torch.stack(some).mean().item()})
    return rows


def _write(rows: Table, path: Path) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*rows[0], "format_version"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        row | {"method": as_text(row["method"]), "format_version": FORMAT_VERSION} for row in rows
    )
    with atomic(path) as file:
        file.write(text.getvalue().encode("utf-8-sig"))
