"""Let Numba load the kernels from a folder that it cannot write to, as in most containers.

Left alone, Numba passes over such a folder, whatever it holds. This file stands outside `language`, whose
text is part of every kernel's key.
"""

import pickle
import sys
from contextlib import suppress
from pathlib import Path
from types import FunctionType

from numba.core import caching, config

from fimtorch.kernels.language import jit


class _ReadOnlyLocator:
    """A locator that takes the first of Numba's folders that is writable or holds the kernel already."""

    @staticmethod
    def from_function(function: FunctionType, source: str) -> caching._CacheLocator | None:
        if source != jit.__file__:
            return None
        kinds = [caching.UserProvidedCacheLocator] if config.CACHE_DIR else []
        for kind in (*kinds, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
            locator = kind(function, source)
            if kind.from_function(function, source) or _holds(locator, function.__qualname__):
                return locator
        return None


def _holds(locator: caching._CacheLocator, name: str) -> bool:
    """Return whether the folder has an intact copy of the kernel, from these versions of Python and Numba."""
    folder = Path(locator.get_cache_path())
    with suppress(OSError, EOFError, ImportError, pickle.UnpicklingError):
        for index in folder.glob(f"*.{name}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"):
            files = caching.IndexDataCacheFile(folder, index.stem, locator.get_source_stamp())
            if any(files.load(key) for key in files._load_index()):
                return True
    return False


def allow_read_only() -> None:
    """Extend Numba's search for a cache folder. Other programs' functions are not affected."""
    if _ReadOnlyLocator not in caching.CacheImpl._locator_classes:
        caching.CacheImpl._locator_classes.insert(0, _ReadOnlyLocator)
