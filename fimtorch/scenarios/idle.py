"""The warning about a scenario's field that was given, but changes no drop."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from fimtorch.errors import warn

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_ALLOWED = ContextVar("idle fields are allowed", default=False)


@contextmanager
def idle_fields_allowed() -> Iterator[None]:
    """Silence the warning about fields that have no effect.

    This is for copies of a scenario, and for commands, which judge a setting by all of their runs.
    """
    token = _ALLOWED.set(True)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def warn_of_idle_fields(scenario: "DataclassInstance", reasons: Mapping[str, str]) -> None:
    """Name each field in `reasons` that is not at its default. A subclass of one's own may read any field."""
    if _ALLOWED.get() or not type(scenario).__module__.startswith("fimtorch."):
        return
    for field in fields(scenario):
        given = getattr(scenario, field.name)
        given = given.tolist() if isinstance(given, Tensor) else given
        if field.name in reasons and not np.array_equal(given, np.asarray(field.default)):
            warn(f"scenario.{field.name}: has no effect {reasons[field.name]}")
