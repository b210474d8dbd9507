"""The links of a `SceneScenario`: which exist, and their keys."""

import itertools
from collections.abc import Mapping

from fimtorch.errors import InputError, check_choice, check_integer, check_keys, naming, warn
from fimtorch.model.axes import LIMITS
from fimtorch.model.roles import Role
from fimtorch.scenarios.entries import Entries, EntryKeys, GivenEntries
from fimtorch.scenarios.geometric import Geometric
from fimtorch.scenarios.placement import Spot
from fimtorch.scenarios.scenario import as_values

Ends = tuple[str, str]

# The links that exist unless they are blocked, by the kinds of their ends, as `Geometric` names them.
USUAL_LINKS = {
    ("station", "surface"): "in_gain",
    ("surface", "user"): "out_gain",
    ("station", "user"): "direct",
}
PATH_KEYS = ("paths", "rician_db", "blockage", "spread_deg", "exponent")
LINK_KEYS = (*PATH_KEYS, "loss_db", "diffraction")


def wire(scenario: Geometric, given: GivenEntries | None, spots: Mapping[str, Spot]) -> dict[Ends, EntryKeys]:
    """Return the keys of each link that exists.

    `given` has keys by FROM__TO, where each is a name or a kind.
    """
    entries = Entries("scenario.links", given, [(["diffraction"], PATH_KEYS)])
    applying = {
        (source, sink): [f"{a}__{b}" for b in (spots[sink].kind, sink) for a in (spots[source].kind, source)]
        for source, sink in itertools.permutations(spots, 2)
        if spots[source].kind != "user" and spots[sink].kind != "station"
    }
    known = set(itertools.chain(*applying.values()))
    for entry in entries.given:
        with naming(f"scenario.links.{entry}"):
            if entry not in known:
                raise InputError(
                    "names no link; expected FROM__TO, from a station or a surface to a surface or a user,"
                    f" even in an uplink; each is a kind or one of {', '.join(spots)}"
                )
            for key, x in entries.layer(entry).items():
                _check_key(scenario, key, x.value)

    links: dict[Ends, EntryKeys] = {}
    for ends, own in applying.items():
        if _exists(scenario, entries, own, *(spots[name] for name in ends)):
            keys = entries.merged({}, *map(entries.layer, own))
            links[ends] = {key: x.value for key, x in keys.items() if x.value is not None}
    entries.warn_of_unused()
    for source, sink in links:
        if entries.is_null(back := f"{sink}__{source}") and not _is_opened(entries, applying[sink, source]):
            warn(f"scenario.links.{back}: blocks nothing; the link between them is {source}__{sink}")
    return links


def _is_opened(entries: Entries, own: list[str]) -> bool:
    return any(entries.given.get(entry) is not None for entry in own)


def _exists(scenario: Geometric, entries: Entries, own: list[str], source: Spot, sink: Spot) -> bool:
    """Return whether a link exists.

    The entries with the most names decide, and null wins a tie. A hidden target reopens by name alone.
    """
    by_kinds, by_source, by_sink, by_names = own
    is_hidden = scenario.hidden_targets and source.kind == "station" and sink.role == Role.TARGET
    if is_hidden and not _is_opened(entries, [by_sink, by_names]):
        return False
    for equals in ([by_names], [by_source, by_sink], [by_kinds]):
        if stated := [entry for entry in equals if entry in entries.given]:
            return not any(map(entries.is_null, stated))
    return (source.kind, sink.kind) in USUAL_LINKS


def _check_key(scenario: Geometric, key: str, value: object) -> None:
    check_keys("", [key], LINK_KEYS)
    if value is None:
        return
    if key == "diffraction":
        check_choice(key, value.tolist() if hasattr(value, "tolist") else value, (True, False))
    elif key == "paths":
        check_integer(key, value, 1, LIMITS["P"] - 1)
    elif key == "loss_db":
        as_values(key, value, [[]], -100, 300)
    else:
        as_values(key, value, *scenario._rules()["in_exponent" if key == "exponent" else key])
