"""What a network was trained on, as its checkpoint records it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from fimtorch.errors import InputError, check_number, naming
from fimtorch.learning.checkpoint import ORIGIN, read_checkpoint
from fimtorch.scenarios.source import Source
from fimtorch.studies.config.composition import TARGET, Settings, flatten
from fimtorch.studies.config.settings import is_table

# The settings that state the problem, and that train.py and solve.py share.
SECTIONS = ("scenario", "objective", "channel", "constraints", "hardware", "pilots", "estimator")
_NAMING_CLASSES = (TARGET, "moves", "response")


@dataclass(frozen=True)
class Origin:
    """The drops of a training. Of a mix, it holds the first group's settings and the ranges of all."""

    settings: Settings  # `SECTIONS` and `csi_error`
    scheme: str
    file: str | None  # the name of the file of channels
    elements: list[int]  # the least and the most
    power_dbm: list[float]  # likewise
    groups: int = 1

    @classmethod
    def of(cls, settings: Settings, source: Source, scheme: str, csi_error: float, spread_db: float) -> Self:
        """Describe one group of drops, whose powers are offset by up to `spread_db`."""
        powers = powers_dbm(settings, source)
        file = None if source.case is None else Path(str(settings["channels"])).name
        kept = [key for key in SECTIONS if not (file and key == "scenario")]
        return cls(
            {key: settings.get(key) for key in kept} | {"csi_error": csi_error},
            scheme,
            file,
            [source.take(0, 1).sizes["N"]] * 2,
            [min(powers) - spread_db, max(powers) + spread_db],
        )

    @classmethod
    def of_mix(cls, groups: Sequence[Self]) -> Self:
        """Describe several groups by the first one's settings and the ranges of all."""
        elements = [n for x in groups for n in x.elements]
        powers = [dbm for x in groups for dbm in x.power_dbm]
        return replace(
            groups[0],
            elements=[min(elements), max(elements)],
            power_dbm=[min(powers), max(powers)],
            groups=len(groups),
        )

    @classmethod
    def read(cls, checkpoint: Path) -> Self | None:
        """Return a checkpoint's record, or None if an earlier release wrote the file without one."""
        record = read_checkpoint(checkpoint).get(ORIGIN)
        if record is None:
            return None
        with naming(checkpoint):
            try:
                origin = cls(**record)
                for x in (*origin.elements, *origin.power_dbm):
                    check_number(ORIGIN, x)
                if origin.settings.keys() <= {*SECTIONS, "csi_error"}:
                    return origin
            except (TypeError, AttributeError):
                pass
            raise InputError("its record of the training is damaged")

    def own_classes(self, section: str) -> list[str]:
        """Return, as KEY=VALUE, the settings of a section that would import a module outside fimtorch."""
        return [
            f"{key}={x}"
            for key, x in flatten({section: self.settings[section]}).items()
            if key.rpartition(".")[2] in _NAMING_CLASSES
            and "." in str(x)
            and not re.fullmatch(r"fimtorch\.\w+", str(x))
        ]

    def __str__(self) -> str:
        return f"N = {_span(self.elements)} and {_span(self.power_dbm)} dBm"


def powers_dbm(settings: Settings, source: Source) -> list[float]:
    """Return the power that all base stations have, or that of each. A case file gives its extremes."""
    if source.case is None:
        found = np.asarray(source.scenario.power_dbm, float)
    elif is_table(settings["channels"]):
        found = np.asarray(settings["site"]["power_dbm"], float)
    else:
        power = source.case.power
        found = 10 * np.log10([power.min().item(), power.max().item()]).clip(-28) + 30
    powers: list[float] = found.round(6).ravel().tolist()
    return powers if len(set(powers)) > 1 else powers[:1]


def _span(ends: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{round(x, 1):,g}".replace("-", "−") for x in ends))
