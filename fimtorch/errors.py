"""The error raised for a user's mistake, and checks of single values."""

import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """A value, file or configuration is wrong. The message names it and says what was expected.

    Examples:
        >>> fimtorch.Scenario(users=0)
        Traceback (most recent call last):
        fimtorch.errors.InputError: ...users: found 0...
    """


class NewerFormatError(InputError):
    """A file is whole, but of a format version that this release does not read."""


class InputWarning(UserWarning):
    """An input is allowed, but may not be what was meant.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", fimtorch.InputWarning)  # stop at any doubt
    """


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put the name of a file or setting in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(f"{subject}:") else f"{subject}: {message}") from None


def check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    """Refuse anything but a whole number in [low, high]."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < low or (high is not None and int(value) > high):  # type: ignore[call-overload]
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name}: found {value!r}, expected a whole number {span}")


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but a finite number in [low, high]."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and low <= number <= high):
        span = f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}"
        span = "" if low == -math.inf else span
        raise InputError(f"{name}: found {value!r}, expected a finite number{span}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not any(value == choice for choice in choices):
        raise InputError(f"{name}: found {value!r}, expected one of {', '.join(map(str, choices))}")


def warn_of_degrees(source: object, largest: Mapping[str, float]) -> None:
    """Warn of angles in radians whose largest magnitude suggests degrees."""
    if large := [name for name, x in largest.items() if x > 4 * math.pi]:
        message = f"{source}: {', '.join(large)}: found values beyond 4π, which look like degrees"
        warnings.warn(f"{message}; they are read as radians", InputWarning, stacklevel=3)


def unknown_key(prefix: str, key: object, known: Collection[str]) -> str:
    """Return the message for a key that is not `known`. It suggests the nearest one."""
    close = difflib.get_close_matches(str(key), known, n=1)
    if close:
        hint = f"did you mean {close[0]}?"
    elif known:
        hint = f"expected one of {', '.join(known)}"
    else:
        hint = "it takes none"
    return f"{prefix}{key}: unknown key; {hint}"


def near_misses(found: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """Return the names that are not `known` but nearly so, each with the name that it resembles."""

    def plain(name: str) -> str:
        return re.sub(r"[^a-z0-9]", "", name.lower()).removesuffix("s")

    spellings = {plain(name): name for name in known}
    near = {}
    for name in (name for name in found if name not in known):
        cutoff = 0.85 if len(plain(name)) > 4 else 1.0  # short names all resemble each other
        if len(name) > 1 and (close := difflib.get_close_matches(plain(name), spellings, 1, cutoff)):
            near[name] = spellings[close[0]]
    return near


def check_keys(prefix: str, keys: Iterable[object], known: Collection[str]) -> None:
    """Refuse a key that is not `known`."""
    for key in keys:
        if key not in known:
            raise InputError(unknown_key(prefix, key, known))


def overridden(x: object, base: type, *names: str) -> str | None:
    """Return the first of these methods of `base` that `x` overrides, or None."""
    for name in names:
        if getattr(type(x), name) is not getattr(base, name) or name in vars(x):
            return name
    return None


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
