"""The parts that both commands share: Hydra, the output folder, and errors without tracebacks."""

import argparse
import errno
import io
import os
import signal
import sys
import textwrap
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NoReturn, cast

import hydra
import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fimtorch import collector
from fimtorch.algorithms.common.memory import explaining_memory
from fimtorch.errors import InputError, InputWarning, check_keys
from fimtorch.files import CONF
from fimtorch.studies.config.composition import Settings
from fimtorch.studies.config.overrides import explain_refusal
from fimtorch.studies.config.settings import as_path

_RESUME = "What was finished is kept; the same command with the same out resumes"


class _Terminated(BaseException):
    """SIGTERM, as a batch system sends it at a job's time limit."""


def _terminate(*_: object) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # let the first one close the files
    raise _Terminated


def _help_text(name: str) -> str:
    """Return the command's settings with their comments, then those of the files that it builds on."""
    own = (CONF / f"{name}.yaml").read_text(encoding="utf-8")
    groups = [
        CONF / group / f"{choice}.yaml"
        for x in yaml.safe_load(own)["defaults"]
        if isinstance(x, dict)
        for group, choice in x.items()
        if choice
    ]
    others = {
        path.parent.name: [path] if path.parent.name == "scenario" else sorted(path.parent.glob("*.yaml"))
        for path in groups
    }
    parts = [f"Usage: {name}.py [KEY=VALUE ...]. The keys, with their defaults:", own.partition("\n\n")[2]]
    for group, paths in others.items():
        parts += [
            f"{group}={path.stem}, whose keys are"
            f" {group}.KEY:\n{textwrap.indent(path.read_text(encoding='utf-8'), '  ')}"
            for path in paths
        ]
    return "\n".join([*parts, (CONF / "site.yaml").read_text(encoding="utf-8")])


class _OwnFilesFirst(SearchPathPlugin):
    """A plugin that searches `--config-dir` first, so that no new built-in file hides a user's own.

    Hydra itself looks there last.
    """

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        parser.add_argument("--config-dir", "-cd")
        with suppress(argparse.ArgumentError):  # Hydra reports it
            if folder := parser.parse_known_args()[0].config_dir:
                search_path.prepend(
                    "own", f"file://{Path(folder).absolute()}", SearchPathQuery(provider="main")
                )


def run_command(name: str, job: Callable[[Settings], object]) -> None:
    """Compose conf/NAME.yaml with the command line, and hand it to `job` as plain values.

    A multirun goes on after a refused combination, and lists those at its end.
    """
    composed = False
    refused: list[str] = []
    Plugins.instance().register(_OwnFilesFirst)

    @hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")
    def main(config: DictConfig) -> None:
        nonlocal composed
        composed = True
        _show_warnings_plainly()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a parent shell may have disabled it
        signal.signal(signal.SIGTERM, _terminate)
        runtime = HydraConfig.get()
        label = ""
        if runtime.mode == RunMode.MULTIRUN:
            label = f"Run {runtime.job.num}: {' '.join(runtime.overrides.task)}"
            print(f"\n{label}", flush=True)

        def refuse(message: str) -> None:
            # Another launcher gives each run a process of its own, which only its status can speak for.
            if not label or runtime.runtime.choices["hydra/launcher"] != "basic":
                _fail(message)
            print(f"error: {message}", file=sys.stderr)
            refused.append(label)

        try:
            with explaining_memory():
                job(_resolve(name, config))
        except InputError as error:
            refuse(str(error))
        except OSError as error:
            message = f"{error.filename or 'out'}: {error.strerror or error}"
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                _fail(f"{message}. {_RESUME}")
            refuse(message)
        except KeyboardInterrupt:
            _fail(f"interrupted. {_RESUME}", 130)
        except _Terminated:
            _fail(f"terminated by SIGTERM. {_RESUME}", 143)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # the console may lack a label's characters
    if {"-h", "--help"} & set(sys.argv):
        print(_help_text(name))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print its errors itself, at length
    try:
        with collector.for_a_command():
            main()
    except Exception as error:
        if composed:
            raise
        _fail(explain_refusal(error))
    if refused:
        _fail("\n  ".join(["these runs were refused:", *refused]))


def _resolve(name: str, composed: DictConfig) -> Settings:
    try:
        config = cast("Settings", OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    declared = yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))
    groups = [
        key for entry in declared.pop("defaults") for key in (entry if isinstance(entry, dict) else [entry])
    ]
    known = [
        key for key in (*declared, *groups) if key not in ("hydra", "_self_", "quiet_hydra", "experiment")
    ]
    check_keys("", config, known)
    if missing := [key for key in known if key not in (*config, "channel", "estimator", "optimiser")]:
        raise InputError(f"{missing[0]}: missing; it cannot be removed")
    runtime = HydraConfig.get()
    if config["out"] is None:
        dated = datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S")
        config["out"] = runtime.runtime.output_dir if runtime.mode == RunMode.MULTIRUN else dated
    elif runtime.mode == RunMode.MULTIRUN:
        config["out"] = str(as_path("out", config["out"]) / str(runtime.job.num))
    return config


def _fail(message: str, status: int = 1) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def _show_warnings_plainly() -> None:
    usual = warnings.formatwarning
    shown: set[str] = set()  # Python forgets these whenever a filter changes

    def plain(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, line: str | None = None
    ) -> str:
        if category is InputWarning:
            is_new = str(message) not in shown
            shown.add(str(message))
            return f"warning: {message}\n" * is_new
        return usual(message, category, filename, lineno, line)

    warnings.formatwarning = plain


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Print a table with the first column left-aligned, and the others right-aligned."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for first, *rest in (header, ["-" * width for width in widths], *rows):
        print(
            first.ljust(widths[0]),
            *(cell.rjust(w) for cell, w in zip(rest, widths[1:], strict=True)),
            sep="  ",
        )
