"""Settings as Hydra composes them: its groups, changes to dotted keys, and classes named by `_target_`."""

import inspect
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from fimtorch.errors import InputError, check_choice, check_keys
from fimtorch.files import CONF
from fimtorch.scenarios.scenario import LATER_FIELDS

Settings = dict[str, Any]
GROUPS = ("scenario", "solver", "objective", "channel", "estimator")
TARGET = "_target_"
OPEN_SECTIONS = ("scenario.apertures.", "scenario.links.")  # their keys are names that the user chooses
T = TypeVar("T")


@contextmanager
def _loader() -> Iterator[Any]:
    """Yield the running command's Hydra loader, which knows its `--config-dir`, or else one for `conf/`."""
    running = (
        GlobalHydra.instance().is_initialized()
        and GlobalHydra.instance().config_loader().get_group_options("solver")
    )
    with nullcontext() if running else _own_hydra():
        yield GlobalHydra.instance().config_loader()


@contextmanager
def _own_hydra() -> Iterator[None]:
    theirs = GlobalHydra.instance().hydra  # the caller's own application may be one of Hydra's
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs


def compose(name: str, overrides: Sequence[str] = ()) -> Settings:
    """Compose a file of `conf/` with its defaults and overrides, and return it as plain values."""
    with _loader():
        return cast("Settings", OmegaConf.to_container(hydra.compose(name, list(overrides)), resolve=True))


def options_of(group: str) -> list[str]:
    with _loader() as loader:
        return list(loader.get_group_options(group))


def option(group: str, name: str) -> Settings:
    """Return one file of a group. A scenario has only what differs from `paper`, to lay over another."""
    with _loader() as loader:
        check_choice(group, name, loader.get_group_options(group))
        if group != "scenario":
            return compose(f"{group}/{name}")[group]
        file = loader.repository.load_config(f"{group}/{name}")
        own = cast("Settings", OmegaConf.to_container(file.config, resolve=True))
    own.pop("defaults", None)
    bases = [
        x
        for entry in file.defaults_list
        if (x := getattr(entry, "path", None)) not in (None, "paper", "_self_")
    ]
    return {
        key: x for base in bases if base in options_of(group) for key, x in option(group, base).items()
    } | own


def flatten(settings: Mapping[Any, Any], prefix: str = "") -> Settings:
    """Return the settings with dotted keys in place of nesting."""
    flat: Settings = {}
    for key, value in settings.items():
        is_group = isinstance(value, dict) and (bool(value) or not prefix.startswith(OPEN_SECTIONS))
        flat |= flatten(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": value}
    return flat


def with_changes(
    settings: Settings, changes: Settings, options: Callable[[str, str], Settings] = option
) -> Settings:
    """Return a copy of the settings with the dotted keys of `changes` set.

    `solver: NAME` switches to that file, unless it is the present solver, and so do `objective`,
    `channel` and `estimator`.
    `scenario: NAME` lays its file over the scenario, unless it sets every field, as
    `paper` does. A new `_target_` brings its own keys.
    """
    settings = dict(settings)
    flat = flatten(changes)
    for group in GROUPS:
        present = settings.get(group) or {}
        new = None
        if isinstance(flat.get(group), str):
            new = options(group, flat.pop(group))
            same = group != "scenario" and all(new.get(key) == present.get(key) for key in (TARGET, "name"))
            new = present if same and "name" in new else new
        if f"{group}.{TARGET}" in flat:
            keys = [key for key in flat if key.startswith(f"{group}.")]
            new = (new or {}) | {key.partition(".")[2]: flat.pop(key) for key in keys}
        if new is not None:
            later = (
                {key: x for key, x in LATER_FIELDS.items() if key in options(group, "paper")}
                if group == "scenario"
                else {}
            )
            partial = group == "scenario" and not (later | new).keys() >= options(group, "paper").keys()
            settings[group] = later | (present | new if partial else new)
    for key in [key for key in flat if key.startswith("constraints.") and key.endswith(TARGET)]:
        prefix = key.removesuffix(TARGET)
        own = {name.removeprefix(prefix): flat.pop(name) for name in list(flat) if name.startswith(prefix)}
        name = prefix.removeprefix("constraints.").removesuffix(".")
        settings["constraints"] = settings["constraints"] | ({name: own} if name else own)
    for key, value in flat.items():
        settings = _with_key(settings, key.split("."), list(value) if isinstance(value, tuple) else value, "")
    return settings


def _with_key(node: object, path: list[str], value: object, prefix: str) -> Settings:
    """Return a copy of `node` with the value at `path` set.

    OmegaConf could do this, but would take a dataclass, such as a scenario's, for a schema.
    """
    name, *rest = path
    if not isinstance(node, dict):
        raise InputError(f"{prefix}{'.'.join(path)}: unknown key; {prefix[:-1]} is no group of settings")
    if prefix == OPEN_SECTIONS[0] and not rest and value is None and "kind" in (node.get(name) or {}):
        return {key: x for key, x in node.items() if key != name}  # an aperture that was added
    if prefix.startswith(OPEN_SECTIONS):
        node = node | {name: node.get(name) or {}}
    check_keys(prefix, [name], list(node))
    return node | {name: _with_key(node[name], rest, value, f"{prefix}{name}.") if rest else value}


def section(settings: Settings, key: str, known: Iterable[str] | type | None = None) -> Settings:
    """Return a copy of a nested group of settings. `known` is its keys, or a class that takes them."""
    if not isinstance(settings[key], dict):
        raise InputError(f"{key}: found {settings[key]!r}, expected a group of settings")
    if known is not None:
        check_keys(
            f"{key}.", settings[key], list(inspect.signature(known).parameters if callable(known) else known)
        )
    return dict(settings[key])


def find_class(key: str, target: object, base: type[T]) -> type[T]:
    """Return the subclass of `base` at a dotted path, whose module may be in the working folder.

    Nothing else is accepted, so that no file of settings can call an arbitrary function.
    """
    found = target
    cause = ""
    if isinstance(target, str):
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        logging.getLogger("hydra.utils").disabled = True  # it would print what the error says
        try:
            found = hydra.utils.get_object(target)
        except (ImportError, ValueError) as error:
            cause = f" ({error.__cause__ or str(error).splitlines()[0]})"
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{key}: found {target!r}, expected an importable subclass of {base.__name__}{cause}"
        )
    return found


def construct(key: str, cls: type[T], arguments: Settings) -> T:
    """Construct an instance of `cls`, after checking that the arguments fit the class."""
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
    if cls.__init__ is object.__init__ or not any(p.kind is p.VAR_KEYWORD for p in parameters):
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        check_keys(f"{key}.", arguments, [p.name for p in named])
        if missing := [p.name for p in named if p.default is p.empty and p.name not in arguments]:
            raise InputError(f"{key}.{missing[0]}: missing; {cls.__name__} needs it")
    return cls(**arguments)


def instantiate(
    settings: Settings, key: str, base: type[T], default: type[T] | None = None, **more: object
) -> T:
    """Build the object that the group `key` describes, with `more` arguments."""
    arguments = section(settings, key)
    cls = find_class(f"{key}.{TARGET}", arguments.pop(TARGET, default), base)
    return construct(key, cls, more | arguments)
