"""The setting `ignore`: the physical effects that a run's solver does not see."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings

from fimtorch.errors import InputError, InputWarning, check_choice
from fimtorch.scenarios.physics import PHYSICS_FIELDS
from fimtorch.studies.config.composition import OPEN_SECTIONS, Settings, flatten, with_changes
from fimtorch.studies.config.settings import is_table

# Each effect's fields. The first switches it on.
EFFECTS = {
    "coupling": ("coupling", "efficiency", "structural"),
    "near_field": ("near_field",),
    "squint": ("squint",),
}


def _physics(settings: Settings) -> Settings:
    """Return the dotted settings that give the drops their physics, by themselves or in an aperture."""
    group = "scenario" if settings["channels"] is None else "site"
    return {
        key: x
        for key, x in flatten({group: settings[group]}).items()
        if key.rpartition(".")[2] in PHYSICS_FIELDS and key.count(".") in (1, 3)
    }


def ignored(settings: Settings) -> list[str]:
    """Return those of the effects in `ignore` that the drops have."""
    given = settings.get("ignore")
    names = given if isinstance(given, list) else [] if given is None else [given]
    for name in names:
        check_choice("ignore", name, EFFECTS)
    channels = settings["channels"]
    if names and channels is not None and not is_table(channels):
        raise InputError(
            "ignore: needs a scenario or a path table, since a case file's effects are part of its arrays;"
            " in Python, solve a plain problem with truth="
        )
    present = {key.rpartition(".")[2] for key, x in _physics(settings).items() if x}
    if settings["scenario" if channels is None else "site"].get("subcarriers", 1) == 1:
        present.discard("squint")
    return [name for name in EFFECTS if name in names and name in present]


def without_ignored(settings: Settings) -> Settings:
    """Return the settings of the drops as the solver sees them."""
    fields = {field for name in ignored(settings) for field in EFFECTS[name]}
    changes = {
        key: None if key.startswith(OPEN_SECTIONS) else PHYSICS_FIELDS[field]
        for key in _physics(settings)
        if (field := key.rpartition(".")[2]) in fields
    }
    return with_changes(settings, changes)


@contextmanager
def knowingly() -> Iterator[None]:
    """Silence the warnings about drops whose effects are left out on purpose. The true ones still warn."""
    with catch_warnings(action="ignore", category=InputWarning):
        yield
