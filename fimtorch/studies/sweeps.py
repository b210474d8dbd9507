"""Running studies: from their definitions to tables and figures."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fimtorch.errors import InputError
from fimtorch.solvers.engines import Log, describe, engines_in
from fimtorch.studies.config.composition import Settings
from fimtorch.studies.generalisation import around_network
from fimtorch.studies.report.figures import draw_study
from fimtorch.studies.report.latex import write_latex
from fimtorch.studies.report.metrics import DESIGN_PLOTS, tabulate
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.report.table import Row, write_table
from fimtorch.studies.running import pieces, quality
from fimtorch.studies.running.job import Job, Solved
from fimtorch.studies.running.run import Run, identity_of
from fimtorch.studies.study import Point, Study


def run_studies(job: Job, studies: list[Study]) -> dict[str, list[Row]]:
    """Write each study's table and figure, and return its rows."""
    if job.config["save_case"]:
        raise InputError("save_case: goes with a plain solve; a study has many cases")
    idle = ["format", *["schemes"] * all(study.curves for study in studies)]
    studies = [around_network(study, job) if study.generalisation else study for study in studies]
    points = {study.name: [x.points(job.settings, job.schemes) for x in study.sweeps] for study in studies}
    job.check_effects([point.run for sweeps in points.values() for some in sweeps for point in some], idle)

    outputs = [f"{name}.{kind}" for name in points for kind in ("csv", "png", "pdf")]
    tables = dict[str, list[Row]]()
    computed = Settings()
    ran = Log()
    with job.claim({"study": list(points), **identity_of(job.settings)}, outputs):
        for study in studies:
            print(f"Study {study.name}")
            rows = tables.setdefault(study.name, [])
            computed[study.name] = {}
            for sweep, own in zip(study.sweeps, points[study.name], strict=True):
                solved, findings, found = _run_sweep(job, sweep, own)
                rows += found
                ran = sum((x.result.ran for x in findings), ran)
                computed[study.name] |= {
                    x.name + f", {sweep.label}" * bool(study.further): {
                        "engine": x.result.engine,
                        "stages": x.result.stages,
                        "revision": solved.revision(x.name),
                    }
                    for x in findings
                }
            write_table(table := job.out / f"{study.name}.csv", rows)
            present(table, rows, study.figure)
        job.write_summary(studies=list(points), engine=engines_in(ran), computed=computed)
    print(describe(ran))
    return tables


def present(table: Path, rows: list[Row], options: FigureOptions) -> None:
    """Write the figure, its options and the table for LaTeX beside the table."""
    draw_study(rows, table.with_suffix(".png"), table.with_suffix(".pdf"), options=options)
    write_latex(table.with_suffix(".tex"), rows, options)
    options.save(table)


def _run_sweep(
    job: Job, study: Study, points: list[Point]
) -> tuple[Solved, list[quality.Finding], list[Row]]:
    pictured = [x for x in points if x.value in study.convergence_at and set(study.plots) & set(DESIGN_PLOTS)]
    first_drops = [(Run(point.run.settings, point.run.scheme, False, True), 1) for point in pictured]
    solved = job.solve({point.title: point.run for point in points}, first_drops)
    findings = [solved.finding(point.title) for point in points]
    quality.warn_of_poor_answers(findings)
    findings = _on_common_drops(findings) if study.common_drops else findings
    designs = {
        point.name: pieces.collect(x).solution() for point, x in zip(pictured, solved.samples, strict=True)
    }
    return solved, findings, tabulate(study, list(zip(points, findings, strict=True)), designs)


def _on_common_drops(findings: list[quality.Finding]) -> list[quality.Finding]:
    common = np.all([x.result.feasible for x in findings], 0)
    print(f"The means are over the {common.sum()} of {len(common)} drops that are feasible at every point")
    return [
        replace(x, result=replace(x.result, arrays=x.result.arrays | {"feasible": common})) for x in findings
    ]
