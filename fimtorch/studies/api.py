"""The functions that run a study and draw its figure from Python."""

from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run_study(
    study: str | PathLike[str] | Mapping[str, object], *overrides: str, out: str | PathLike[str]
) -> list[dict[str, Any]]:
    """Do what `python solve.py study=...` does, and return the rows of the table.

    Examples:
        >>> study = {"sweep": {"key": "scenario.power_dbm", "values": [20, 30]}, "curves": ["fim", "ris"]}
        >>> rows = fimtorch.run_study(study, "drops=8", "solver=joint", out="power")
        Study ...

    Args:
        study: A shipped study's name, the path of a YAML file, or such a file's content, whose files
            are called `study`. There a `_target_` may also be the class itself.
        *overrides: As on the command line, such as `"drops=1000"`.
        out: The output folder.
    """
    # Hydra and Matplotlib take a while to import, and most programs need neither.
    from hydra.errors import HydraException

    from fimtorch.errors import InputError
    from fimtorch.studies.config.composition import compose
    from fimtorch.studies.config.overrides import explain_refusal
    from fimtorch.studies.running.job import Job
    from fimtorch.studies.study import load_studies, parse_study
    from fimtorch.studies.sweeps import run_studies

    try:
        config = compose("solve", overrides)
    except HydraException as error:
        raise InputError(explain_refusal(error)) from None
    studies = (
        [parse_study("study", dict(study))] if isinstance(study, Mapping) else load_studies(fspath(study))
    )
    tables = run_studies(Job(config | {"out": fspath(out)}, overrides), studies)
    return [vars(row).copy() for rows in tables.values() for row in rows]


def study_figure(rows: Iterable[Mapping[str, Any]] | str | PathLike[str], **options: object) -> "Figure":
    """Draw a study's figure, as a Matplotlib `Figure` to edit and then save with its `savefig`.

    Examples:
        >>> study = {"sweep": {"key": "scenario.power_dbm", "values": [20, 30]}, "curves": ["fim"]}
        >>> rows = fimtorch.run_study(study, "drops=8", out="power")
        Study ...
        >>> figure = fimtorch.study_figure(rows, legend="upper left", intervals="bands")
        >>> _ = figure.axes[0].set_xlabel("$P_t$ (dBm)")
        >>> figure.savefig("power.pdf")

    Args:
        rows: What `run_study` returns, or the path of a study's CSV.
        **options: The keys of a study's section `figure`. A CSV brings those that it was drawn with.
    """
    from fimtorch.errors import InputError
    from fimtorch.studies.report.figures import figure_of
    from fimtorch.studies.report.options import FigureOptions
    from fimtorch.studies.report.table import COLUMNS, Row, read_table

    if isinstance(rows, str | PathLike):
        table = read_table(Path(rows))
        options = vars(FigureOptions.load(Path(rows))) | options
    else:
        table = [Row(**{name: x for name, x in row.items() if name in COLUMNS}) for row in rows]
    if not any(row.plot for row in table):
        raise InputError("rows: found none to plot")
    return figure_of(table, FigureOptions.of(options))
