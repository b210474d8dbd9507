"""The mapping of a table's indices, as written, to positions along the drops, cells and users."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array
from fimtorch.io.path_table.columns import EVERY_DROP, LINKS, Paths

AXIS = {"drop": "B", "bs": "L", "cell": "L", "user": "K"}
Warn = Callable[[str], None]


def number(paths: Mapping[str, Paths], drops: int | None, warn: Warn) -> dict[str, Array]:
    """Return, per axis, the index at each position. `drops` is the number of drops, if it is known.

    Indices count from 0, or else from 1. They are labels if they start later with no gap, or if
    most of that range goes unused.
    """
    result = {}
    for axis in "BLK":
        groups = {
            (name, link): used
            for link, rows in paths.items()
            for name, x in rows.indices.items()
            if AXIS[name] == axis and len(used := np.unique(x[x != EVERY_DROP]))
        }
        _check_bases(groups, warn)
        used = np.unique(np.concatenate([*groups.values()])) if groups else np.zeros(1, int)
        first = min(used[0], 1)
        name = next(iter(groups), ("",))[0]
        if axis == "B" and drops is not None:
            result[axis] = _traced_drops(used, drops)
        elif 2 * len(used) < used[-1] - first + 1 or (used[0] > 1 and used[-1] - used[0] < len(used)):
            result[axis] = used
            outage = "; if other drops were traced and have no path, set site.drops so that they count"
            if axis == "B" or used[-1] - used[0] >= len(used):
                found = f"found {len(used)} values from {used[0]} to {used[-1]}"
                warn(f"{name}: {found}; they are read as labels, in order{outage * (axis == 'B')}")
        else:
            result[axis] = np.arange(first, used[-1] + 1)
            if len(used) < len(result[axis]):
                warn(
                    f"{name} runs from {first} to {used[-1]},"
                    f" but only {len(used)} of those have paths; the others get no channel"
                )
    _check_cells(paths, result, warn)
    return result


def _traced_drops(used: Array, drops: int) -> Array:
    """Return the index of each of `drops` drops, counted from 0 or 1 where that fits.

    Other numbers are labels, and the drops without a row follow them.
    """
    if len(used) > drops:
        raise InputError(f"site.drops: found {drops}, but the table names {len(used)} drops")
    if used[-1] < drops + min(used[0], 1):
        return np.arange(drops) + (used[0] == 1 or used[-1] == drops)
    return np.concatenate([used, used[-1] + 1 + np.arange(drops - len(used))])


def _check_bases(groups: Mapping[tuple[str, str], Array], warn: Warn) -> None:
    """Refuse, or warn of, a column or a link's rows that count from 0 while another counts from 1."""
    for ((name, link), low), ((other, other_link), high) in itertools.permutations(groups.items(), 2):
        if low[0] == 0 and high[0] == 1 and high[-1] == low[-1] + 1:
            message = (
                f"{other} runs from 1 to {high[-1]} in the {other_link} rows,"
                f" but {name} from 0 to {low[-1]} in the"
                f" {link} rows; count both from 0 or both from 1"
            )
            if np.array_equal(low + 1, high) and (len(low) > 1 or name != other):
                raise InputError(message)
            warn(message)
            return


def _check_cells(paths: Mapping[str, Paths], axes: Mapping[str, Array], warn: Warn) -> None:
    cells, users = len(axes["L"]), len(axes["K"])
    if cells == 1:
        return
    if any(name not in rows.indices for link, rows in paths.items() for name in LINKS[link][0] if len(rows)):
        raise InputError(f"found {cells} cells, expected both of the columns bs and cell")
    pairs = np.concatenate(
        [np.searchsorted(axes["L"], x.indices["cell"]) * users + np.searchsorted(axes["K"], x.indices["user"])
         for link, x in paths.items() if link != "bs_surface" and len(x)] or [np.zeros(0, int)]
    )  # fmt: skip
    if (missing := cells * users - len(np.unique(pairs))) > 0:
        warn(
            f"cell and user: {missing} of the {cells} × {users} users have no path in any drop;"
            " user counts anew in each cell"
        )
