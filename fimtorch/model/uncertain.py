"""What an estimate may get wrong in a channel, in the terms of the one model of errors."""

from typing import Literal, NamedTuple

from jaxtyping import Bool
from torch import Tensor


class Uncertain(NamedTuple):
    """One array of a channel that is estimated, with the drops first.

    The kind `direct` is a link between two rigid arrays, with the station's antennas last. An `angle` is that
    of paths at elements that reflect or move. The kind `gain` is any other link, with its paths last.
    """

    kind: Literal["direct", "angle", "gain"]
    values: Tensor
    live: Bool[Tensor, "B ..."] | None = None  # the paths of an angle that exist, and are not only padding
    pool: str = ""  # the angles of one pool have one mean square
