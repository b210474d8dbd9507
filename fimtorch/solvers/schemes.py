"""A released import path, for `System.build`. The code is in `model.schemes`."""

from fimtorch.model.schemes import SCHEMES, Scheme, find_scheme

__all__ = ["SCHEMES", "Scheme", "find_scheme"]
