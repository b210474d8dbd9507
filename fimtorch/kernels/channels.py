"""The channels whose arrays the kernels read themselves. Importing this file does not import Numba."""

import inspect

from fimtorch.model.channel import Channel, MatrixChannel, PathChannel
from fimtorch.model.transmit import TransmitChannel


def has_built_in_links(channel: Channel) -> bool:
    """Return whether the channel is built in, or a subclass that adds no array and replaces no method."""
    if channel.physics_arrays or "coupling" in channel.settings:
        return False
    classes = type(channel).__mro__
    base = next((x for x in classes if x in (PathChannel, MatrixChannel, TransmitChannel)), None)
    if base is None or base is type(channel):
        return base is not None
    names = (name for name in dir(base) if not name.startswith("__") and name != "blocks")
    same = all(inspect.getattr_static(type(channel), x) is inspect.getattr_static(base, x) for x in names)
    return same and channel.arrays().keys() <= {*inspect.signature(base).parameters, "direct"}
