"""Hydra's refusals of a command line, in one line each."""

import re

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig

from fimtorch.errors import unknown_key
from fimtorch.studies.config.composition import OPEN_SECTIONS

_OPEN_SECTIONS = ("trainer.", "cluster.options.", *OPEN_SECTIONS)  # they take keys that have no default


def explain_refusal(error: Exception) -> str:
    """Return one line that names the override that Hydra refused, and what was expected."""
    text = str(error) or str(error.__cause__)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, value = str(error.missing_cfg_file).partition("/")
        return f"{group}: found {value!r}, expected one of {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"{error.override}: unreadable; expected KEY=VALUE, or \"KEY='VALUE'\" for special characters"
    if absent := re.match(r"Could not override '(.*?)'", text):
        # Hydra's own advice is to add a +, which is right only in an open section.
        key = absent[1]
        section = getattr(error.__cause__, "parent_node", None)
        if key.startswith(_OPEN_SECTIONS):
            return f"{key}: not among the defaults; to pass it on all the same, write +{key}=VALUE"
        if isinstance(section, DictConfig) and section:
            name = key.rpartition(".")[2]
            return unknown_key(key.removesuffix(name), name, list(map(str, section)))
        return f"{key}: unknown key"
    return " ".join(text.split("Config search path")[0].split())
