"""`python solve.py` and `fimtorch-solve`."""

import shutil
import warnings
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fimtorch.cli.command import print_table, run_command
from fimtorch.errors import InputError, InputWarning, check_choice, check_integer
from fimtorch.files import preset, write_json
from fimtorch.io.case import save_case
from fimtorch.io.folder import claim
from fimtorch.io.solution import save_solution
from fimtorch.solvers.schemes import SCHEMES, schemes_for
from fimtorch.studies import pieces, summary
from fimtorch.studies.cluster import Cluster
from fimtorch.studies.figures import draw_study
from fimtorch.studies.metrics import tabulate
from fimtorch.studies.run import Run, run_settings
from fimtorch.studies.settings import (
    Settings,
    as_path,
    check_device_name,
    find_device,
    is_table,
    make_source,
    section,
)
from fimtorch.studies.study import load_studies
from fimtorch.studies.table import read_table, write_table


def main() -> None:
    run_command("solve", solve)


def solve(config: Settings) -> None:
    """Check everything, then solve the schemes or run the studies."""
    if config["redraw"] is not None:
        table = as_path("redraw", config["redraw"])
        draw_study(read_table(table), table.with_suffix(".png"), table.with_suffix(".pdf"))
        print(f"Drew {table.with_suffix('.png')} and {table.with_suffix('.pdf')}")
        return
    cluster = Cluster(**section(config, "cluster", Cluster))
    (check_device_name if cluster.executor == "slurm" else find_device)(config["device"])
    check_choice("format", config["format"], ("npz", "mat"))
    check_choice("save_case", config["save_case"], (True, False))
    if config["piece_drops"] is not None:
        check_integer("piece_drops", config["piece_drops"], 1)
    schemes, out = _schemes(config), as_path("out", config["out"]).absolute()
    _warn_of_unused(config)
    (_solve_schemes if config["study"] is None else _run_studies)(config, schemes, cluster, out)
    print(f"Results are in {config['out']}")


def _schemes(config: Settings) -> list[str]:
    applicable = schemes_for(make_source(config).take(0, 1))
    if config["schemes"] is None:
        return applicable
    names = config["schemes"] if isinstance(config["schemes"], list) else [config["schemes"]]
    for name in names or [[]]:
        check_choice("schemes", name, SCHEMES)
    return list(dict.fromkeys(names))


def _warn_of_unused(config: Settings) -> None:
    if config["channels"] is None:
        return
    used = ["carrier_ghz", *(config["site"].keys() - {"weights"} if is_table(config["channels"]) else [])]
    paper = preset("scenario", "paper")
    if unused := [f"scenario.{k}" for k, x in config["scenario"].items() if k not in used and x != paper[k]]:
        warnings.warn(
            f"{', '.join(unused)}: no effect with channels={config['channels']}", InputWarning, stacklevel=1
        )


def _finish(planned: list[list[pieces.Piece]], config: Settings, cluster: Cluster, out: Path) -> None:
    everything = [piece for run in planned for piece in run]
    missing = [piece for piece in everything if not piece.is_done()]
    total = sum(piece.count for piece in everything)
    if len(missing) < len(everything):
        print(f"Resuming: {len(everything) - len(missing)} of {len(everything)} pieces are done")
    with tqdm(
        total=total, initial=total - sum(p.count for p in missing), desc="Solving", unit=" drops"
    ) as bar:
        cluster.solve(missing, config["device"], out, bar.update)


def _write_summary(out: Path, config: Settings, **content: Any) -> None:
    head = {"format_version": summary.FORMAT_VERSION}
    write_json(out / "summary.json", head | content | {"config": config, "versions": summary.versions()})


def _solve_schemes(config: Settings, schemes: list[str], cluster: Cluster, out: Path) -> None:
    runs = {scheme: Run(run_settings(config), scheme, history=True, designs=True) for scheme in schemes}
    first, suffix = runs[schemes[0]], config["format"]
    starts = {scheme: run.start and run.start.digest() for scheme, run in runs.items()}
    outputs = [
        f"{name}.{kind}" for name in (*schemes, *["case"] * config["save_case"]) for kind in ("npz", "mat")
    ]
    outputs += ["summary.json", "convergence.png", "surface.png", pieces.FOLDER]
    claim(
        out,
        {"command": "solve", "study": None, "schemes": schemes, **first.identity(), "start": starts},
        outputs,
    )
    if config["save_case"]:
        save_case(out / f"case.{suffix}", first.source.take(0, len(first)))

    planned = {scheme: pieces.plan(run, scheme, out, config["piece_drops"]) for scheme, run in runs.items()}
    _finish(list(planned.values()), config, cluster, out)
    results = {}
    for scheme, parts in planned.items():
        result = pieces.collect(parts)
        save_solution(out / f"{scheme}.{suffix}", result.solution())
        if scheme == min(schemes, key=list(SCHEMES).index):
            summary.picture_surface(first.sample, scheme, result.solution(), out / "surface.png")
        results[scheme] = result.without_designs()
    table = summary.summarise(results)
    summary.report_convergence(results, out)
    _write_summary(out, config, schemes=table)
    shutil.rmtree(out / pieces.FOLDER)  # the solution files now hold the same
    header = ["scheme", "WSR bit/s/Hz", "95% interval", "gain over ris", "iterations", "time"]
    print_table(header, [_cells(scheme, row) for scheme, row in table.items()])


def _cells(scheme: str, row: dict[str, Any]) -> list[str]:
    gain = "" if row["gain_over_ris_percent"] is None else f"{row['gain_over_ris_percent']:+.1f}%"
    if row["gain_ci95"]:
        gain += f" +/- {row['gain_ci95'][1] - row['gain_over_ris_percent']:.1f}"
    interval = "{:#.4g} to {:#.4g}".format(*row["ci95"]) if row["ci95"] else ""
    return [
        scheme,
        f"{row['mean']:#.5g}",
        interval,
        gain,
        f"{row['iterations']:.1f}",
        f"{row['seconds']:.2f} s",
    ]


def _run_studies(config: Settings, schemes: list[str], cluster: Cluster, out: Path) -> None:
    if config["save_case"]:
        raise InputError("save_case: goes with a plain solve; a study has many cases")
    settings, studies = run_settings(config), load_studies(config["study"])
    points = {study.name: study.points(settings, schemes) for study in studies}
    identity = {
        "command": "solve",
        "study": list(points),
        "schemes": schemes,
        **Run(settings, schemes[0], history=False, designs=False).identity(),
        "definition": {study.name: repr(study.definition) for study in studies},
        "files": {
            point.name: files for some in points.values() for point in some if (files := point.run.files())
        },
    }
    outputs = [f"{name}.{kind}" for name in points for kind in ("csv", "png", "pdf")]
    claim(out, identity, [*outputs, "summary.json", pieces.FOLDER])
    for study in studies:
        print(f"Study {study.name}")
        planned = [
            pieces.plan(point.run, point.name, out, config["piece_drops"]) for point in points[study.name]
        ]
        _finish(planned, config, cluster, out)
        rows = tabulate(study, list(zip(points[study.name], map(pieces.collect, planned), strict=True)))
        write_table(out / f"{study.name}.csv", rows)
        draw_study(rows, out / f"{study.name}.png", out / f"{study.name}.pdf")
    _write_summary(out, config, studies=list(points))
