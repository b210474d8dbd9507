"""`python solve.py` and `fimtorch-solve`."""

from collections.abc import Callable
from dataclasses import replace

import torch

from fimtorch.cli.command import print_table, run_command
from fimtorch.errors import InputError
from fimtorch.io.case import save_case
from fimtorch.io.solution import save_solution
from fimtorch.model.schemes import ALL_SCHEMES, flat_scheme, spellings
from fimtorch.solvers.engines import Log, describe, engines_in
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import Settings
from fimtorch.studies.config.settings import as_path, make_source
from fimtorch.studies.report import summary
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.report.summary import SchemeRow
from fimtorch.studies.report.table import read_table
from fimtorch.studies.running import quality
from fimtorch.studies.running.job import Job
from fimtorch.studies.running.run import Run, identity_of
from fimtorch.studies.statistics import Scale
from fimtorch.studies.study import load_studies


def main() -> None:
    run_command("solve", solve)


def solve(config: Settings) -> None:
    """Check everything, then solve the schemes or run the studies."""
    if config["redraw"] is not None:
        _redraw(config)
        return
    job = Job(config)
    if config["study"] is None:
        _solve_schemes(job)
    else:
        from fimtorch.studies.sweeps import run_studies  # Matplotlib is slow to import

        run_studies(job, load_studies(config["study"]))
    print(f"Results are in {config['out']}")


def _redraw(config: Settings) -> None:
    from fimtorch.studies.sweeps import present

    table = as_path("redraw", config["redraw"])
    given = effects.changed_settings(config, "solve").keys() - {"redraw", "out", "study"}
    effects.report_unused(sorted(given), "with redraw, which solves nothing", refused=False)
    studies = [] if config["study"] is None else load_studies(config["study"])
    if len(studies) > 1:
        raise InputError("study: found several beside redraw, expected the one whose figure options to take")
    present(table, read_table(table), studies[0].figure if studies else FigureOptions.load(table))
    print(f"Drew {table.with_suffix('.png')} and {table.with_suffix('.pdf')}")


def _solve_schemes(job: Job) -> None:
    config = job.config
    out = job.out
    suffix = job.config["format"]
    schemes = job.schemes or make_source(job.settings).schemes()
    runs = {scheme: Run(job.settings, scheme, history=True, designs=True) for scheme in schemes}
    job.check_effects(list(runs.values()))
    first = runs[schemes[0]]
    outputs = [
        f"{name}.{kind}" for name in (*schemes, *["case"] * config["save_case"]) for kind in ("npz", "mat")
    ]
    outputs += [f"{name}.{kind}" for name in ("convergence", "surface") for kind in ("png", "pdf")]
    starts = {scheme: run.files.get("start") for scheme, run in runs.items()}
    with job.claim({"study": None, **identity_of(job.settings), "start": starts}, outputs, schemes):
        # Whatever an earlier call wrote is written again, so that no file is left with older numbers.
        for kind in ("npz", "mat"):
            if (config["save_case"] and kind == suffix) or (out / f"case.{kind}") in job.written:
                save_case(out / f"case.{kind}", first.source.take(0, len(first)))
        solved = job.solve(runs)
        findings = {}
        pictured = min(schemes, key=list(ALL_SCHEMES).index)
        for scheme in schemes:
            finding = solved.finding(scheme)
            solution = finding.result.solution()
            solution = solution.described(solution.group_size, first.sample.layout_of_parts)
            for kind in ("npz", "mat"):
                if kind == suffix or (out / f"{scheme}.{kind}") in job.written:
                    save_solution(out / f"{scheme}.{kind}", solution)
            if scheme == pictured:
                shown = solution[: solution.group_size].map(torch.clone)
            findings[scheme] = replace(finding, result=finding.result.without_designs())
        scale = first.scale
        usual = flat_scheme(first.sample)
        flat = next((name for name in spellings(usual) if name in schemes), usual)
        rows = summary.summarise(findings, scale, flat)
        ran = sum((x.result.ran for x in findings.values()), Log())
        table = {name: row | {"revision": solved.revision(name)} for name, row in rows.items()}
        described = {"name": scale.objective.label, "unit": scale.unit}
        job.write_summary(objective=described, engine=engines_in(ran), schemes=table)
        _print_summary(table, scale, flat, first.sample.has_constraints)
        print(describe(ran), flush=True)
        quality.warn_of_poor_answers(list(findings.values()))

        from fimtorch.studies.report import solve_pictures  # slow to import, so the table comes first

        solve_pictures.report_convergence({name: x.result for name, x in findings.items()}, scale, out)
        if first.sample.channel.has_surface or shown.layout:
            solve_pictures.picture_surface(first.sample, pictured, shown, out)


def _print_summary(table: dict[str, SchemeRow], scale: Scale, flat: str, constrained: bool) -> None:
    constrained = constrained or any(row["infeasible"] for row in table.values())
    name = "WSR" if scale.objective.is_sum_rate else scale.objective.label
    name = f"estimated {name}" if scale.estimated else name
    gain = f"gain_over_{flat}_{scale.gain_key}"
    unit = scale.gain_unit

    def gain_cell(row: SchemeRow) -> str:
        spread = f" +/- {row['gain_ci95'][1] - row[gain]:.1f}" if row["gain_ci95"] else ""
        return "" if row[gain] is None else f"{row[gain]:+.1f}{unit}{spread}"

    def optional(key: str, form: str) -> Callable[[SchemeRow], str]:
        return lambda row: "" if row.get(key) is None else format(row[key], form)

    columns = {
        f"{name} {scale.unit}".strip(): lambda row: "-" if row["mean"] is None else f"{row['mean']:#.5g}",
        "95% interval": lambda row: "{:#.4g} to {:#.4g}".format(*row["ci95"]) if row["ci95"] else "",
        f"gain over {flat}": gain_cell,
        "infeasible": lambda row: str(row["infeasible"]) if constrained else "",
        "outage": lambda row: "" if row["outage_percent"] is None else f"{row['outage_percent']:.1f}%",
        "net WSR": optional("net_rate", "#.5g"),
        "NMSE dB": optional("nmse_db", ".1f"),
        "unsounded": optional("nmse_unsounded_db", ".1f"),
        "ratio to joint": optional("ratio_to_joint", ".2f"),
        "iterations": lambda row: f"{row['iterations']:.1f}",
        "time": lambda row: f"{row['seconds']:.2f} s",
    }
    shown = {title: cell for title, cell in columns.items() if any(map(cell, table.values()))}
    print_table(
        ["scheme", *shown],
        [[scheme, *(cell(row) for cell in shown.values())] for scheme, row in table.items()],
    )
    if scale.estimated:
        print("A sounding file has no true channel, so these are estimates, and above what the truth gives.")
