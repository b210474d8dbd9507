"""The column `role`, which says what each receiver is."""

from collections.abc import Iterable, Mapping

import numpy as np

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array
from fimtorch.io.path_table.columns import NO_ROLE, UNKNOWN_ROLE, Paths
from fimtorch.io.path_table.numbering import AXIS, Warn
from fimtorch.model.roles import Role


def roles_in(paths: Iterable[Paths], axes: Mapping[str, Array], warn: Warn) -> list[list[int]] | None:
    """Return the table's role codes [L][K], or None if it names none.

    One row of a receiver may name its role; a receiver with none is a user.
    """
    named = [rows for rows in paths if len(rows) and "user" in rows.indices]
    if all((rows.roles == NO_ROLE).all() for rows in named):
        return None
    if all(np.isin(rows.roles, (NO_ROLE, UNKNOWN_ROLE)).all() for rows in named):
        warn("role: found none of user, target and eavesdropper, so the column is ignored")
        return None
    found = np.zeros((len(axes["L"]), len(axes["K"]), len(Role)), bool)
    for rows in named:
        if (rows.roles == UNKNOWN_ROLE).any():
            raise InputError("role: found other text, expected 0 or user, 1 or target, 2 or eavesdropper")
        given = rows.roles != NO_ROLE
        none = np.zeros(len(rows), int)
        places = (
            np.searchsorted(axes[AXIS[x]], rows.indices[x]) if x in rows.indices else none
            for x in ("cell", "user")
        )
        found[*(x[given] for x in places), rows.roles[given]] = True
    for cell, user in np.argwhere(found.sum(2) > 1)[:1]:
        both = " and ".join(Role(int(x)).name.lower() for x in np.flatnonzero(found[cell, user]))
        raise InputError(
            f"role: user {axes['K'][user]} of cell {axes['L'][cell]} is {both}, expected one role in all rows"
        )
    return found.argmax(2).tolist()
