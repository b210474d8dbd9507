"""Keeping Python's garbage collector from searching objects that will never be garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects between two collections in a command. At Python's own 700, they take a fifth of its start.
COMMAND_THRESHOLD = 200_000


@contextmanager
def paused() -> Iterator[None]:
    """Pause the collector for work that keeps many small objects, as importing and compiling do."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def for_a_command() -> Iterator[None]:
    """Collect rarely. All that exists before and after the block lives until the process ends."""
    gc.freeze()
    gc.set_threshold(COMMAND_THRESHOLD)
    try:
        yield
    finally:
        gc.freeze()
