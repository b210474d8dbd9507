"""A scheme says which variables are free. Any solver solves any scheme."""

from dataclasses import dataclass
from typing import Literal

from fimtorch.errors import InputError, check_choice
from fimtorch.model.problem import Problem


@dataclass(frozen=True)
class Scheme:
    """How the phases and the shape are chosen. The beamformers are always free."""

    phases: Literal["free", "random", "off"]
    shape: Literal["free", "flat", "random"]

    @property
    def name(self) -> str:
        return next(name for name, scheme in ALL_SCHEMES.items() if scheme == self)

    @property
    def with_fixed_shape(self) -> "Scheme":
        """The scheme with the same phases, whose shape stays flat, or as the caller gives it."""
        return Scheme(self.phases, "flat")


ALL_SCHEMES = {
    "fim": Scheme("free", "free"),
    "ris": Scheme("free", "flat"),
    "rigid": Scheme("random", "flat"),  # of a transmitter, whose `theta0` is 1
    "random_shape": Scheme("free", "random"),
    "random_phase": Scheme("random", "free"),
    "none": Scheme("off", "flat"),
}
SCHEMES = {name: x for name, x in ALL_SCHEMES.items() if name != "rigid"}  # of a reflecting surface
_FLAT = ("ris", "rigid")


def schemes_for(problem: Problem) -> list[str]:
    """The schemes that apply. A matrix channel does not say how it changes with the shape."""
    return problem.channel.schemes


def flat_scheme(problem: Problem) -> str:
    """Return the name of the baseline scheme that does not morph: `ris` or `rigid`."""
    return "rigid" if "rigid" in problem.channel.schemes else "ris"


def spellings(name: str) -> tuple[str, ...]:
    """A scheme's name, and then its synonym if it has one: `ris` and `rigid` both name the `flat_scheme`."""
    return (name, *(other for other in _FLAT if name in _FLAT and other != name))


def find_scheme(name: str | Scheme | None, problem: Problem) -> Scheme:
    """The named scheme, or the freest one that applies."""
    if isinstance(name, Scheme):
        return name
    names = schemes_for(problem)
    name = names[0] if name is None else name
    check_choice("schemes", name, ALL_SCHEMES)
    if problem.channel.takes_every_scheme:  # and its rigid baseline still sets the phases
        return ALL_SCHEMES["ris" if name in _FLAT else name]
    for spelling in spellings(name):
        if spelling in names:
            return ALL_SCHEMES[spelling]
    needs = "channels in path form" if problem.channel.has_surface else "a surface"
    needs = "a reflecting surface" if problem.channel.transmits else needs
    raise InputError(f"schemes: {name} needs {needs}; for these channels choose from {', '.join(names)}")
